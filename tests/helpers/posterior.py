"""Small fields for the posterior's tests, and its Gaussian model written out as dense matrices."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag

from gammapy_spiseg.core import Problem
from gammapy_spiseg.core.posterior import prior
from gammapy_spiseg.core.posterior.chain import Chain
from gammapy_spiseg.core.posterior.scales import take_census
from gammapy_spiseg.core.posterior.tracks import BACKGROUND, SOURCE, lay_tracks
from gammapy_spiseg.core.time_bins import TimeBins


def small_field(rng, n_exposures, n_sources, n_detectors=19, alike=None, hidden=0.0):
    """Random shadows beside a flat background, the last component, with errors of one.

    One exposure measures a source to about 0.7. With ``alike``, the second source has the first's
    shadows plus that much of its own. A share ``hidden`` of the exposures misses each source.
    """
    design = rng.random((n_exposures, n_detectors, n_sources + 1))
    design[:, :, -1] = 1.0
    if alike is not None:
        design[:, :, 1] = (1 - alike) * design[:, :, 0] + alike * design[:, :, 1]
    design[:, :, :-1] *= rng.random((n_exposures, 1, n_sources)) >= hidden
    gaps = np.where(rng.random(n_exposures) < 0.04, 10.0, 0.025) * rng.uniform(1, 1.2, n_exposures)
    return SimpleNamespace(design=design, times=np.cumsum(gaps), sigma=np.ones(design.shape[:2]))


def observe(field, flux, rng):
    """Counts for fluxes of shape (exposure, component)."""
    return np.einsum("pdj,pj->pd", field.design, flux) + field.sigma * rng.normal(
        size=field.sigma.shape
    )


def chain_for(field, counts, rng, background=True):
    """A chain whose prior has the scale of one unit, and is not warmed up."""
    problem = Problem(counts, field.design, field.sigma)
    role = np.full(field.design.shape[2], SOURCE)
    role[-1] = BACKGROUND if background else SOURCE
    tracks, _ = lay_tracks(problem, field.times, role, TimeBins(np.zeros_like(problem.seen)))
    chain = Chain(problem, tracks, rng, np.zeros(len(tracks.exposure)))
    take_census(tracks, chain.state)
    return chain


def curve_covariance(times, time_scale, level, red, white):
    """The covariance of a curve whose three terms gain these variances at these times."""
    lag = times[:, None] - times
    decay = np.tril(np.exp(-np.abs(lag) / time_scale))
    step = np.tril(np.ones(lag.shape))
    return (step * level) @ step.T + (decay * red) @ decay.T + np.diag(white)


def state_covariance(chain, times, j, cells=None, events=None):
    """The prior covariance of component ``j``'s entries, for the chain's traits and events."""
    tracks, state = chain.tracks, chain.state
    own = tracks.component == j
    cells = state.cells[j] if cells is None else cells
    events = state.events[own] if events is None else events
    t = times[tracks.exposure[own]]
    scale = prior.TIME_SCALES[cells[prior.TIME_SCALE]] * np.median(np.diff(times))
    flux = 2 ** (state.brightness[j] / prior.CELLS_PER_OCTAVE)
    share = prior.COUPLINGS[cells[prior.COUPLING]]
    red, white = (
        (flux * prior.FRACTIONS[cells[trait]]) ** 2 * (1 - share + share * state.profile[own, k])
        for k, trait in enumerate((prior.RED_RMS, prior.WHITE_RMS))
    )
    red = red * (1 - np.exp(-2 * np.diff(t, prepend=-np.inf) / scale))
    step, shot, spike = prior.EVENT_VARIANCE[np.arange(3), events].T
    return curve_covariance(t, scale, step + state.leeway[own], red + shot, white + spike)


def entry_matrix(chain, field):
    """Counts over their errors for one unit of each entry: (datum, entry)."""
    tracks = chain.tracks
    matrix = np.zeros((*field.sigma.shape, len(tracks.exposure)))
    for i, (p, j) in enumerate(zip(tracks.exposure, tracks.component, strict=True)):
        matrix[p, :, i] = field.design[p, :, j] * tracks.unit[j] / field.sigma[p]
    return matrix.reshape(field.sigma.size, -1)


def dense_posterior(matrix, data, covariances):
    """Mean, covariance and log evidence of all entries, for each component's prior covariance."""
    values, vectors = np.linalg.eigh(block_diag(*covariances))
    root = vectors * np.sqrt(values.clip(0))
    whitened = matrix @ root
    normal = np.eye(len(root)) + whitened.T @ whitened
    mean = np.linalg.solve(normal, whitened.T @ data)
    evidence = (data @ whitened @ mean - np.linalg.slogdet(normal)[1]) / 2
    return root @ mean, root @ np.linalg.solve(normal, root.T), evidence
