"""Telling a spectral shape that we put in from one that the user gave.

A default's index is written a second time, as the lower bound of the reference energy. That bound
has no effect, and Gammapy keeps it in copies and in YAML files, as it keeps no attribute of ours.
Once the index is changed, by hand or by a fit, the two differ and the shape is the user's.
"""

from __future__ import annotations

import math

import astropy.units as u
from gammapy.modeling.models import (
    ExpCutoffPowerLawSpectralModel,
    PowerLawSpectralModel,
    SpectralModel,
)

from .columns import DEFAULT_AMPLITUDE, REFERENCE

__all__ = ["has_default_shape", "mark_as_default", "shaped_spectrum"]


def shaped_spectrum(index: float, cutoff: float = math.inf) -> SpectralModel:
    """A frozen power law, with an exponential ``cutoff`` (keV) if that is finite; not a default."""
    values = {"index": float(index), "reference": REFERENCE * u.keV}
    values["amplitude"] = DEFAULT_AMPLITUDE * u.Unit("cm-2 s-1 keV-1")
    if math.isfinite(cutoff):
        spectrum = ExpCutoffPowerLawSpectralModel(**values, lambda_=1 / (cutoff * u.keV))
    else:
        spectrum = PowerLawSpectralModel(**values)
    spectrum.freeze()
    return spectrum


def mark_as_default(spectrum: PowerLawSpectralModel) -> None:
    """Let the data replace this power law's shape."""
    spectrum.reference.min = float(spectrum.index.value)


def has_default_shape(spectrum: SpectralModel) -> bool:
    """Whether the spectrum was marked, and has kept its index since."""
    if type(spectrum) is not PowerLawSpectralModel:
        return False
    # A fit rescales frozen parameters too, which can change their last digit.
    return math.isclose(spectrum.reference.min, spectrum.index.value, rel_tol=1e-12)
