"""Simulated SPI observations: dither patterns, variable sources and Poisson counts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time
from gammapy.modeling.models import SkyModel
from numpy.typing import ArrayLike

from ..data.energy import to_kev
from ..data.limits import check_limit
from ..data.names import match_name
from ..data.observation import POINTING_COLUMNS, Observation
from ..data.times import DAY, to_ijd
from ..instrument import Response
from ..instrument.attitude import Attitude, sky_angles
from ..instrument.detectors import N_DETECTORS, PITCH, POSITIONS, live_detectors
from ..instrument.orbit import revolution_at, revolution_start
from ..io.calibration import read_response
from .dataset import SPIDataset
from .evaluator import Evaluator

__all__ = ["dither_pointings", "simulate_dataset"]

_STEP = 2.17  # deg between the points of the mission's dither patterns
_SLEW = 120.0  # s
_OBSERVED_PHASES = (0.07, 0.9)  # the rest of an orbit is in the radiation belts
_LIVE_FRACTION = 0.87  # of each pointing; dead time takes the rest
_TRACER_RATE = 200.0  # saturating events per second and detector; only its changes matter
# Counts/s of one detector between these energies (keV). To 1 MeV they are rounded from public
# data of revolutions 44 and 338; the rest is a rough continuation.
_BACKGROUND_EDGES = (0, 50, 67.5, 91, 122.5, 166, 223.5, 301.5, 408, 549.5, 741, 1e3, 2e3, 1e4)
_BACKGROUND_RATES = (4.0, 7.1, 1.4, 2.2, 3.3, 5.1, 1.8, 2.1, 2.6, 2.4, 2.1, 4.0, 3.0)


def dither_pointings(
    center: SkyCoord,
    n_exposures: int = 100,
    *,
    dither: str = "5x5",
    start: Time | str = "2003-03-03T06:00",
    duration: u.Quantity | str = "30 min",
) -> Table:
    """Pointings that go round a dither pattern, pausing at each perigee.

    Parameters
    ----------
    center : `~astropy.coordinates.SkyCoord`
    n_exposures : int, optional
    dither : {"5x5", "hexagonal", "staring"}, optional
        The mission's patterns, with steps of 2.17 deg.
    start : `~astropy.time.Time` or str, optional
        An ISO date is in UTC. Default is a date when all 19 detectors worked.
    duration : `~astropy.units.Quantity`, optional
        Of each pointing. A slew of 2 minutes follows it.

    Returns
    -------
    `~astropy.table.Table`
        ``id``, ``revolution``, ``tstart`` and ``tstop`` (IJD), and SPI's axes ``ra_x``, ``dec_x``,
        ``ra_z``, ``dec_z`` (deg), with Z towards the Sun.
    """
    check_limit("exposures", n_exposures, "n_exposures")
    days = u.Quantity(duration).to_value("d")
    if n_exposures < 1 or not 1 / DAY <= days <= 2:
        raise ValueError("a simulation needs at least one exposure, of between 1 s and 2 days")
    tstart = _schedule(float(to_ijd(start, "start")), days, n_exposures)
    revolution = revolution_at(tstart).astype(int)
    number = np.arange(n_exposures) - np.searchsorted(revolution, revolution) + 1
    offsets = np.resize(_dither_offsets(dither), n_exposures)
    ijd = tstart + days / 2
    # The pattern is laid out along the spacecraft's axes, as they are at the start.
    x, y, z = Attitude.from_sun(ijd[0], center.icrs.ra.deg, center.icrs.dec.deg).axes[0]
    away, towards = np.radians(np.abs(offsets))[:, None], np.angle(offsets)[:, None]
    axes = np.cos(away) * x + np.sin(away) * (np.cos(towards) * y + np.sin(towards) * z)
    ids = [f"{r:04d}{n:04d}" for r, n in zip(revolution, number, strict=True)]
    angles = Attitude.from_sun(ijd, *sky_angles(axes)).angles
    return Table([ids, revolution, tstart, tstart + days, *angles], names=POINTING_COLUMNS)


def simulate_dataset(
    models: SkyModel | Iterable[SkyModel],
    pointings: Table | None = None,
    *,
    energy_edges: u.Quantity | ArrayLike = (25, 50),
    fluxes: Mapping[str, ArrayLike] | None = None,
    indices: Mapping[str, ArrayLike] | None = None,
    background_rate: ArrayLike | None = None,
    background_pattern: ArrayLike | None = None,
    background_drift: ArrayLike = 0.0,
    response: Response | str | None = None,
    poisson: bool = True,
    seed: int | np.random.Generator | None = 0,
    name: str | None = None,
) -> SPIDataset:
    """Simulate the counts of the 19 detectors; those that had failed by the date are dead.

    Parameters
    ----------
    models : `~gammapy.modeling.models.Models`
        The sources, point-like or extended. A temporal model is averaged over each exposure.
    pointings : `~astropy.table.Table`, optional
        From `dither_pointings`, or a real dataset's. Default is 100 exposures of the 5x5 pattern
        around the first source.
    energy_edges : `~astropy.units.Quantity`, optional
        The channels' edges; plain numbers are keV. Default is one channel, 25-50 keV.
    fluxes : dict, optional
        For a source's name, its flux in photons/cm2/s over all channels: one value, or one for
        each exposure. This replaces its amplitude and its temporal model.
    indices : dict, optional
        For a source's name, its photon index: one value, or one for each exposure. The source is
        then a power law, and its flux over all channels stays as it was. The dataset's models are
        not told.
    background_rate : array, optional
        Counts/s in a detector, for each channel. Default is SPI's own early in the mission.
    background_pattern : array, optional
        A factor for each detector, shape (19,) or (19, channels). Default is a fixed pattern of
        a few per cent, which rises next to each dead detector.
    background_drift : float or array, optional
        The amplitude of a smooth change of the background, as a fraction; or a factor for each
        exposure. The simulated tracer follows it.
    response : `~gammapy_spiseg.instrument.Response` or str, optional
        As for `SPIDataset`.
    poisson : bool, optional
        If False, the counts are the expected ones, without noise.
    seed : int or `~numpy.random.Generator`, optional
    name : str, optional

    Returns
    -------
    SPIDataset
        With ``models`` set, and a note that says it is simulated.
    """
    sources = [models] if isinstance(models, SkyModel) else list(models)
    if pointings is None:
        if not sources or sources[0].position is None:
            raise ValueError("give pointings, or a first source with a position to point at")
        pointings = dither_pointings(sources[0].position)
    empty = _empty_observation(pointings, to_kev(energy_edges))
    response = read_response(response)
    drift = _drift(empty.ijd, background_drift)
    rates = _background_rates(empty, background_rate, background_pattern)
    expected = rates * (empty.livetime * drift[:, None])[..., None]
    expected += _source_counts(Evaluator(empty, response), sources, fluxes or {}, indices or {})
    if not (np.isfinite(expected) & (expected >= 0)).all():
        raise ValueError("the sources and the background give negative or NaN counts")
    noise = f"seed {seed}" if isinstance(seed, int | np.integer) else "Poisson noise"
    observation = replace(
        empty,
        counts=np.random.default_rng(seed).poisson(expected) if poisson else expected,
        tracer=np.where(empty.livetime > 0, _TRACER_RATE * drift[:, None], np.nan),
        notes=(f"These data are simulated ({noise if poisson else 'no noise'}), not measured.",),
    )
    return SPIDataset(observation, response=response, models=sources, name=name)


def _dither_offsets(dither: str) -> np.ndarray:
    """The pattern's points in the order of their visits, as complex numbers in deg."""
    if dither == "5x5":
        grid = np.arange(-2, 3) + 1j * np.arange(-2, 3)[:, None]
        grid[1::2] = grid[1::2, ::-1]
        return _STEP * grid.ravel()
    if dither == "hexagonal":
        return _STEP * np.append(0, np.exp(1j * np.pi / 3 * np.arange(6)))
    if dither == "staring":
        return np.zeros(1, dtype=complex)
    raise ValueError(f"dither must be '5x5', 'hexagonal' or 'staring', not {dither!r}")


def _schedule(start: float, days: float, n_exposures: int) -> np.ndarray:
    revolution = int(revolution_at(start))
    if not 1 <= revolution <= 9000:
        raise ValueError("start must be a date after INTEGRAL's launch on 2002-10-17")
    times: list[float] = []
    while len(times) < n_exposures:
        opens, closes = revolution_start(revolution + np.array(_OBSERVED_PHASES))
        times += np.arange(max(start, opens), closes - days, days + _SLEW / DAY).tolist()
        revolution += 1
    return np.array(times[:n_exposures])


def _empty_observation(pointings: Table, edges: np.ndarray) -> Observation:
    if missing := [name for name in POINTING_COLUMNS if name not in pointings.colnames]:
        raise ValueError(f"the table of pointings has no column {missing[0]!r}")
    table = Table(pointings[POINTING_COLUMNS])
    start, stop = np.asarray(table["tstart"]), np.asarray(table["tstop"])
    if not (len(table) and (stop > start).all() and (start[1:] >= stop[:-1]).all()):
        raise ValueError("the pointings must be in time order, and must not overlap")
    shape = (len(table), N_DETECTORS, max(edges.size - 1, 0))
    check_limit("unpacked bytes", 8 * int(np.prod(shape)), "the simulation")
    seconds = _LIVE_FRACTION * DAY * (stop - start)
    return Observation(
        table,
        counts=np.zeros(shape),
        valid=np.ones(shape, dtype=bool),
        livetime=live_detectors((start + stop) / 2) * seconds[:, None],
        detectors=np.arange(N_DETECTORS),
        energy_edges=edges,
        origin=("simulated data",),
    )


def _shaped(values: ArrayLike, shape: tuple[int, ...], what: str) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(values, dtype=float), shape)
    except ValueError:
        raise ValueError(f"{what} has the shape {np.shape(values)}, not {shape}") from None


def _drift(ijd: np.ndarray, drift: ArrayLike) -> np.ndarray:
    if np.ndim(drift):
        return _shaped(drift, ijd.shape, "background_drift")
    # A wave of about a week, and a rise as the spacecraft nears the radiation belts.
    wave = np.sin(2 * np.pi * (ijd - ijd[0]) / 7.3)
    rise = np.exp(np.minimum(revolution_at(ijd) % 1 - _OBSERVED_PHASES[1], 0) / 0.03)
    return 1 + np.asarray(drift, dtype=float) * (wave + 2 * rise)


def _background_rates(
    observation: Observation, rate: ArrayLike | None, pattern: ArrayLike | None
) -> np.ndarray:
    """Counts/s, broadcastable to (N, D, channel)."""
    edges = observation.energy_edges
    if rate is None:
        rate = np.diff(np.interp(edges, _BACKGROUND_EDGES, np.cumsum([0, *_BACKGROUND_RATES])))
    rates = _shaped(u.Quantity(rate, "s-1").value, (edges.size - 1,), "background_rate")
    if pattern is not None:
        columns = np.reshape(pattern, (-1, 1)) if np.ndim(pattern) == 1 else pattern
        return rates * _shaped(columns, (N_DETECTORS, rates.size), "background_pattern")
    # Events that a dead detector would have shared count as singles in its neighbours.
    adjacent = np.linalg.norm(POSITIONS[:, None] - POSITIONS, axis=2) < 1.1 * PITCH
    dead_neighbours = (observation.livetime == 0).astype(float) @ adjacent
    uneven = 1 + 0.03 * np.sin(2.4 * np.arange(N_DETECTORS))
    return rates * (uneven * (1 + 0.04 * dead_neighbours))[..., None]


def _source_counts(
    evaluator: Evaluator,
    sources: list[SkyModel],
    fluxes: Mapping[str, ArrayLike],
    indices: Mapping[str, ArrayLike],
) -> np.ndarray:
    observation = evaluator.observation
    names = [source.name for source in sources]
    curves = {match_name(name, names): flux for name, flux in fluxes.items()}
    slopes = {match_name(name, names): index for name, index in indices.items()}
    total, shape = np.zeros(observation.counts.shape), (len(observation),)
    for source in sources:
        if source.name in curves:
            flux = u.Quantity(curves[source.name], "cm-2 s-1").value
            flux = _shaped(flux, shape, f"the flux of {source.name!r}")
        elif source.name in slopes:
            flux = evaluator.flux(source)
        if source.name in slopes:
            index = _shaped(slopes[source.name], shape, f"the index of {source.name!r}")
            rows, counts = evaluator.power_law_counts(source, index)
            total[rows] += counts * flux[rows, None, None]
        elif source.name in curves:
            for channel, used in enumerate(np.eye(observation.energy_edges.size - 1) > 0):
                rows, counts = evaluator.band_counts(source, observation.energy_edges, used)
                total[rows, :, channel] += counts * flux[rows, None]
        else:
            rows, counts = evaluator.counts(source)
            total[rows] += counts
    return total
