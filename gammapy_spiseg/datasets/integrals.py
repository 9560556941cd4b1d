"""Integrals of Gammapy's models over energy and time, true to the models' own values.

Gammapy 2.1's ``integral`` methods cannot all be used. The general spectral one takes as few as two
samples in a bin, and so loses a line. The general temporal one is 1 % too high, that of the sine
is a quarter of a period out of phase, and that of the phase curve fails on arrays.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator

import astropy.units as u
import numpy as np
from astropy.time import Time
from gammapy.modeling import models as stock
from gammapy.modeling.models import SpectralModel, TemporalModel
from scipy.special import exprel

from ..data.times import to_time
from .temporal import StepTemporalModel

__all__ = ["bin_flux", "mean_norm"]

# Models whose own integral is a closed form, and right. A subclass may have other values.
_CLOSED_FORMS = (
    stock.GaussianSpectralModel,
    stock.ConstantTemporalModel,
    stock.LinearTemporalModel,
    stock.ExpDecayTemporalModel,
    stock.GaussianTemporalModel,
    stock.PowerLawTemporalModel,
    StepTemporalModel,
)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# On a panel from 0 to 1: the rule for the whole, then for each half.
_SAMPLES = np.concatenate([(_NODES + 1) / 2, (_NODES + 1) / 4, (_NODES + 3) / 4])
# A panel's error, relative to its interval's integral. An MJD in a float resolves 1e-9 of a
# pointing, so a much smaller one could not be reached.
_TOLERANCE = 1e-7
_MAX_HALVINGS = 24
_MAX_PANELS = 500_000  # values that are noise never converge, and must not fill the memory
# Panels that shrink towards a point, so that a peak there is found whatever its width.
_TOWARDS = np.concatenate([-(4.0 ** -np.arange(12)), [0], 4.0 ** -np.arange(12)])
# Widest panels in ln(energy). Gammapy's models are smooth between the energies that they name;
# another model may hide a line, so it is sampled at a tenth of SPI's resolution of about 0.2 %.
_STOCK_PANEL, _OTHER_PANEL = 0.05, 0.002
_TIME_PANELS = 8  # in an exposure: a sample every 30 s of a usual pointing


def bin_flux(model: SpectralModel, edges: np.ndarray) -> u.Quantity:
    """The integral of a spectral model between each pair of ``edges`` (keV), shape (n - 1,)."""
    if type(model) is stock.PowerLawSpectralModel:
        return _power_law_flux(model, edges)
    if type(model) in _CLOSED_FORMS:
        return model.integral(edges[:-1] * u.keV, edges[1:] * u.keV)
    if type(model) is stock.CompoundSpectralModel and model.operator in (
        operator.add,
        operator.sub,
    ):
        return model.operator(bin_flux(model.model1, edges), bin_flux(model.model2, edges))
    parts = list(_parts(model))
    is_stock = all(type(part).__module__.startswith("gammapy.") for part in parts)
    step = _STOCK_PANEL if is_stock else _OTHER_PANEL
    knots = [np.exp(np.arange(np.log(edges[0]), np.log(edges[-1]), step))]
    knots += [energies for part in parts for energies in _special_energies(part)]
    flux = _integrate(
        lambda energy: model(energy * u.keV), edges[:-1], edges[1:], np.concatenate(knots)
    )
    return flux * u.keV


def _power_law_flux(model: stock.PowerLawSpectralModel, edges: np.ndarray) -> u.Quantity:
    """As its own ``integral``, whose units take a field of 100 sources 30 ms for each band."""
    reference, slope = model.reference.quantity.to_value(u.keV), 1 - model.index.value
    width = np.diff(np.log(edges))
    shape = reference * (edges[:-1] / reference) ** slope * width * exprel(slope * width)
    return u.Quantity(model.amplitude.value * shape, model.amplitude.unit * u.keV)


def _parts(model: SpectralModel) -> Iterator[SpectralModel]:
    """A model, and all those that it is made of."""
    yield model
    for name in ("model", "model1", "model2"):
        if isinstance(part := getattr(model, name, None), SpectralModel):
            yield from _parts(part)


def _special_energies(model: SpectralModel) -> Iterator[np.ndarray]:
    """Where a model may have a line, a break or a node of its table, in keV."""
    for parameter in model.parameters:
        if parameter.unit.is_equivalent(u.keV):
            yield parameter.quantity.to_value(u.keV) * (1 + _STOCK_PANEL * _TOWARDS)
    if isinstance(model, stock.TemplateNDSpectralModel):
        yield model.map.geom.axes["energy_true"].center.to_value(u.keV)
    elif isinstance(model, stock.TemplateSpectralModel | stock.PiecewiseNormSpectralModel):
        yield model.energy.to_value(u.keV)


def mean_norm(model: TemporalModel, tstart: np.ndarray, tstop: np.ndarray) -> np.ndarray:
    """The mean of any temporal model within each exposure; times are IJD."""
    if model.is_energy_dependent:
        raise ValueError(f"a {type(model).__name__} that depends on energy is not supported")
    edges = [Time(to_time(ijd), scale=model.scale) for ijd in (tstart, tstop)]
    if type(model) in _CLOSED_FORMS:
        length = tstop - tstart
        return u.Quantity(model.integral(*edges), "").value * length.sum() / length
    start, stop = (edge.mjd for edge in edges)
    # These two may turn thousands of times in an exposure, too often to sample.
    if type(model) is stock.SineTemporalModel:
        turns = model.omega.quantity.to_value("rad/d") * (stop - start) / (2 * np.pi)
        middle = model(Time((start + stop) / 2, format="mjd", scale=model.scale))
        return 1 + (u.Quantity(middle, "").value - 1) * np.sinc(turns)
    cuts = np.linspace(start, stop, _TIME_PANELS + 1)
    if type(model) is stock.TemplatePhaseCurveTemporalModel:
        return _mean_over_phases(model, cuts).mean(axis=0)
    knots = [cuts.ravel()]
    if "t_ref" in model.parameters.names:
        reference = model.t_ref.quantity.to_value("d")
        knots.append(reference + _TOWARDS)
        if isinstance(model, stock.LightCurveTemplateTemporalModel):
            axis = model.map.geom.axes["time"]
            knots += [reference + times.to_value("d") for times in (axis.center, axis.edges)]

    def values(mjd: np.ndarray) -> u.Quantity:
        return model(Time(mjd, format="mjd", scale=model.scale))

    return _integrate(values, start, stop, np.concatenate(knots)).to_value("") / (stop - start)


def _mean_over_phases(model: stock.TemplatePhaseCurveTemporalModel, cuts: np.ndarray) -> np.ndarray:
    """The mean between rows of ``cuts`` (MJD), between which the frequency is taken as constant."""
    nodes = np.union1d(np.clip(np.asarray(model.table["PHASE"], dtype=float), 0, 1), [0, 1])
    one_hertz = {"t_ref": 0 * u.s, "phi_ref": 0, "f0": 1 / u.s, "f1": 0 / u.s**2, "f2": 0 / u.s**3}
    # Phase 1 itself would wrap round to 0.
    norm = model.evaluate(np.minimum(nodes, 1 - 1e-12) * u.s, **one_hertz).value
    areas = np.append(0, np.cumsum(np.diff(nodes) * (norm[1:] + norm[:-1]) / 2))
    time = cuts * u.d - model.t_ref.quantity
    f0, f1, f2 = (parameter.quantity for parameter in (model.f0, model.f1, model.f2))
    phase = model.phi_ref.value + (time * (f0 + time / 2 * (f1 + time / 3 * f2))).to_value("")
    turns, within = np.divmod(phase, 1)
    node = np.searchsorted(nodes[1:-1], within, side="right")
    value = np.interp(within, nodes, norm)
    area = areas[node] + (within - nodes[node]) * (norm[node] + value) / 2
    total, width = (
        np.diff(turns, axis=0) * areas[-1] + np.diff(area, axis=0),
        np.diff(phase, axis=0),
    )
    return np.divide(total, width, out=(value[1:] + value[:-1]) / 2, where=np.abs(width) > 1e-8)


def _integrate(
    function: Callable[[np.ndarray], u.Quantity],
    start: np.ndarray,
    stop: np.ndarray,
    knots: np.ndarray,
) -> u.Quantity:
    """Integrals from each ``start`` to its ``stop``, by Gauss-Legendre rules between ``knots``.

    A panel is halved until its halves agree with it. All panels go through ``function`` in one
    call, which scipy's adaptive rules cannot do, and a call of a model costs far more than a point.
    """
    knots = np.unique(np.concatenate([start, stop, knots]))
    first = np.searchsorted(knots, start)
    n_panels = np.searchsorted(knots, stop) - first
    owner = np.repeat(np.arange(len(start)), n_panels)
    index = np.arange(len(owner)) + (first - np.cumsum(n_panels) + n_panels)[owner]
    low, width = knots[index], np.diff(knots)[index]
    total = np.zeros(len(start))
    for halvings in range(_MAX_HALVINGS + 1):
        values = u.Quantity(function((low[:, None] + width[:, None] * _SAMPLES).ravel()))
        whole, left, right = (values.value.reshape(-1, 3, len(_NODES)) @ _WEIGHTS).T * width / 2
        halves = (left + right) / 2
        size = np.abs(total) + np.bincount(owner, np.abs(halves), len(total))
        rough = np.abs(halves - whole) > _TOLERANCE * size[owner]
        if halvings == _MAX_HALVINGS or 2 * rough.sum() > _MAX_PANELS:
            rough[:] = False
        total += np.bincount(owner[~rough], halves[~rough], len(total))
        if not rough.any():
            break
        owner, width = np.tile(owner[rough], 2), np.tile(width[rough] / 2, 2)
        low = np.concatenate([low[rough], low[rough] + width[: rough.sum()]])
    return total * values.unit
