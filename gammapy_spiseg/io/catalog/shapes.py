"""Telling a spectral shape that we put in from one that the user gave.

A default's index is written a second time, as the lower bound of the reference energy. That bound
has no effect, and Gammapy keeps it in copies and in YAML files, as it keeps no attribute of ours.
Once the index is changed, by hand or by a fit, the two differ and the shape is the user's.
"""

from __future__ import annotations

import math

from gammapy.modeling.models import PowerLawSpectralModel, SpectralModel

__all__ = ["has_default_shape", "mark_as_default"]


def mark_as_default(spectrum: PowerLawSpectralModel) -> None:
    """Let the data replace this power law's shape."""
    spectrum.reference.min = float(spectrum.index.value)


def has_default_shape(spectrum: SpectralModel) -> bool:
    """Whether the spectrum was marked, and has kept its index since."""
    if type(spectrum) is not PowerLawSpectralModel:
        return False
    # A fit rescales frozen parameters too, which can change their last digit.
    return math.isclose(spectrum.reference.min, spectrum.index.value, rel_tol=1e-12)
