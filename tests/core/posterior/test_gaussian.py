"""With the variances held, the sweeps give what dense matrices give."""

import numpy as np
import pytest
from helpers.posterior import (
    chain_for,
    dense_posterior,
    entry_matrix,
    observe,
    small_field,
    state_covariance,
)
from hypothesis import given
from hypothesis import strategies as st

from gammapy_spiseg.core._jit.kernels import compiled
from gammapy_spiseg.core.posterior import prior
from gammapy_spiseg.core.posterior.prices import N_GAINS, join, run_filter, run_smoother
from gammapy_spiseg.core.posterior.state import N_COLUMNS, fill_data, fill_variances
from gammapy_spiseg.core.posterior.sweep import draw_curve, put_curve, weigh_priors

N = 14


@compiled
def view_of(tracks, state, j):
    partner = np.empty((len(state.residual), N_COLUMNS))
    fill_variances(tracks, state, tracks.partner, partner)
    partner = partner[: len(partner) * (j != tracks.partner)]
    view = np.empty((tracks.offsets[j + 1] - tracks.offsets[j], N_COLUMNS))
    fill_data(tracks, state, j, partner, 1.0, view)
    fill_variances(tracks, state, j, view)
    return view, partner


@compiled
def prices_of(view, hi, later):
    gains, prices = np.empty((hi, N_GAINS)), np.empty((hi, 3, 2))
    belief, evidence = run_filter(view, 0, hi, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0), gains)
    smoothed, rest = join(belief, later)
    run_smoother(view, 0, hi, smoothed, gains, prices)
    return prices, evidence + rest


def redraw(chain):
    for j in range(len(chain.tracks.unit)):
        view, partner = view_of(chain.tracks, chain.state, j)
        drawn = draw_curve(view, chain.rng)
        put_curve(chain.tracks, chain.state, j, drawn, partner, 1.0, chain.rng)
    chain.draw_levels()
    return chain.flux


def random_cells(rng, n):
    cells = rng.integers(prior.N_CELLS, size=(n, prior.N_TRAITS))
    for trait in (prior.RED_RMS, prior.WHITE_RMS):
        cells[:, trait] = np.where(rng.random(n) < 0.3, 0, rng.integers(76, 96, n))
    cells[:, prior.TIME_SCALE] //= 2
    return cells


def random_case(seed):
    rng = np.random.default_rng(seed)
    field = small_field(rng, N, 2, n_detectors=6, hidden=0.25)
    counts = observe(field, rng.normal([3, 0, 50], 1.5, (N, 3)), rng)
    chain = chain_for(field, counts, rng)
    state = chain.state
    state.cells[:], state.profile[:] = (
        random_cells(rng, 3),
        rng.uniform(0.2, 2, state.profile.shape),
    )
    state.cells[2, prior.RED_RMS] = 90
    codes = rng.integers(1, 4, state.events.shape) * (rng.random(state.events.shape) < 0.12)
    state.events[:] = np.maximum(state.events, codes)
    hinted = (rng.random(len(codes)) < 0.15) & (chain.tracks.component < 2)
    state.leeway[:] = hinted * rng.exponential(4, len(codes))
    redraw(chain)
    return field, counts, chain


def evidence_given_the_rest(field, counts, chain, cells=None, events=None):
    """Of source 0, with the background's noises free where it is seen, and all else held."""
    tracks, state, matrix = chain.tracks, chain.state, entry_matrix(chain, field)
    own, back = tracks.component == 0, tracks.component == 2
    free = np.isin(np.arange(N), tracks.exposure[own])
    quiet = state.cells[2].copy()
    quiet[prior.WHITE_RMS] = 0
    red = state_covariance(chain, field.times, 2, quiet, state.events[back] * [0, 1, 0])
    white = state_covariance(chain, field.times, 2, None, state.events[back] * [0, 1, 1]) - red
    lean = np.linalg.solve(red[np.ix_(~free, ~free)], red[np.ix_(~free, free)]).T
    left = (red + white)[np.ix_(free, free)] - lean @ red[np.ix_(~free, free)]
    held, places = chain.flux * ~own, np.flatnonzero(back)[free]
    held[places] = state.path[places, prior.LEVEL] + lean @ state.path[back, prior.RED][~free]
    columns = matrix[:, np.append(np.flatnonzero(own), places)]
    covariances = [state_covariance(chain, field.times, 0, cells, events), left]
    return dense_posterior(columns, counts.ravel() - matrix @ held, covariances)[2]


@given(st.integers(0, 10**6))
def test_eight_priors_have_the_dense_evidence(seed):
    field, counts, chain = random_case(seed)
    view, _ = view_of(chain.tracks, chain.state, 0)
    cells = np.ascontiguousarray(random_cells(chain.rng, 8)[:, : prior.RATE])
    logs, _ = weigh_priors(chain.tracks, chain.state, 0, view, cells, np.array([0, 3, len(view)]))
    dense = np.array([evidence_given_the_rest(field, counts, chain, own) for own in cells])
    np.testing.assert_allclose(logs - logs[0], dense - dense[0], atol=1e-3)


@given(st.integers(0, 10**6))
def test_every_event_has_the_dense_price(seed):
    field, counts, chain = random_case(seed)
    tracks, state = chain.tracks, chain.state
    view, _ = view_of(tracks, state, 0)
    hi, cells = len(view) // 2, np.tile(state.cells[0, : prior.RATE], (8, 1))
    logs, beyond = weigh_priors(tracks, state, 0, view, cells, np.array([0, hi, len(view)]))
    prices, _ = prices_of(view, hi, tuple(beyond[0, :, 0]))
    present, events = evidence_given_the_rest(field, counts, chain), state.events[: len(view)]
    for t, kind in np.argwhere(events[:hi] == prior.NONE)[::2]:
        more = events.copy()
        more[t, kind] = 2
        (r, n), d = prices[t, kind], prior.EVENT_VARIANCE[kind, 2]
        gain = evidence_given_the_rest(field, counts, chain, events=more) - present
        assert (d * r**2 / (1 + d * n) - np.log1p(d * n)) / 2 == pytest.approx(gain, abs=1e-4)
    # The forward filter's evidence is the backward one's, once the window is the whole series.
    assert prices_of(view, len(view), 9 * (0.0,))[1] == pytest.approx(logs[0], abs=1e-4)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_draws_have_the_dense_mean_and_covariance(seed):
    field, counts, chain = random_case(seed)
    covariances = [state_covariance(chain, field.times, j) for j in range(3)]
    matrix = entry_matrix(chain, field)
    mean, covariance, _ = dense_posterior(matrix, counts.ravel(), covariances)
    draws = np.array([redraw(chain) for _ in range(4020)])[20:]  # the first recall the start
    error = np.sqrt(np.diag(covariance))
    # 4,000 draws, of which every third is independent, fix both to 0.03.
    assert np.abs((draws.mean(axis=0) - mean) / error).max() < 0.11
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(error, error)).max() < 0.13
    residual = (
        chain.state.residual[:, : chain.tracks.direction.shape[1]]
        + chain.state.residual[:, -1:] * chain.tracks.direction
    )
    np.testing.assert_allclose(residual.ravel(), counts.ravel() - matrix @ chain.flux, atol=1e-8)
