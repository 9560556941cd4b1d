"""On tiny problems, the chain visits each set of events as often as an enumeration says."""

from itertools import product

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

from gammapy_spiseg.core.posterior import prior
from gammapy_spiseg.core.posterior.prior import LEVEL, RATE, RED, SIZE, WHITE

SIZES = np.arange(prior.N_SIZES + 1)


def tiny(n_exposures, flux, odds, alike=None, imitated=False):
    """Sources with no noise of their own and no background, whose events have these odds.

    A trait is held by giving its class all the weight of the census.
    """
    rng = np.random.default_rng(0)
    field = small_field(rng, n_exposures, flux.shape[1], n_detectors=5, alike=alike)
    field.design = field.design[:, :, :-1]
    if imitated:
        field.design[1, :, 0] = field.design[1] @ [0.03, 0.5, 0.5]
    counts = observe(field, flux, rng)
    chain = chain_for(field, counts, rng, background=False)
    chain.tracks.weight[:] = np.array(odds) / prior.RATES[7]
    chain.tracks.log_none[:] = 0.0
    chain.state.cells[:] = cells = [0, 2, 0, 0, 7, 7, 7, 1, 1, 0]
    chain.state.census[np.arange(prior.N_TRAITS), cells // prior.CLASS_WIDTH] = 1e70
    # Both cells of that class of time scales.
    chain.tracks.decay[:, 3] = chain.tracks.decay[:, 2]
    return field, counts, chain


def enumerate_events(field, counts, chain, odds, places):
    """Every assignment of codes to ``places``, (entry, kind), and its posterior probability."""
    tracks, state, matrix = chain.tracks, chain.state, entry_matrix(chain, field)

    def counts_covariance(events):
        total = 0.0
        for j in range(len(tracks.unit)):
            own = tracks.component == j
            curve = state_covariance(chain, field.times, j, events=events[own])
            total += matrix[:, own] @ curve @ matrix[:, own].T
        return total

    codes = np.array(list(product(SIZES, repeat=len(places))))
    base = counts_covariance(state.events) + np.eye(len(matrix))
    covariance, logs = np.tile(base, (len(codes), 1, 1)), np.zeros(len(codes))
    eventless = counts_covariance(np.zeros_like(state.events))
    for (i, kind), own in zip(places, codes.T, strict=True):
        one = np.zeros_like(state.events)
        one[i, kind] = 1
        variance = prior.EVENT_VARIANCE[kind, own] / prior.EVENT_VARIANCE[kind, 1]
        covariance += variance[:, None, None] * (counts_covariance(one) - eventless)
        chance = odds[kind] * prior.SIZE_CHANCE[state.cells[0, SIZE + kind]]
        logs += np.log(np.append(1.0, chance))[own]
    data = counts.ravel()
    logs -= (np.linalg.solve(covariance, data) @ data + np.linalg.slogdet(covariance)[1]) / 2
    return codes, np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()


def distance(field, counts, chain, odds, n_sweeps):
    """How far the visits are from the enumeration, in the set of events and in their sizes."""
    possible = chain.tracks.weight[chain.tracks.gap] > 0
    places = np.argwhere(possible & (chain.state.events == prior.NONE))
    codes, chance = enumerate_events(field, counts, chain, odds, places)
    visited = np.empty((n_sweeps, len(places)), int)
    where = tuple(np.transpose(places))
    for row in visited:
        chain.sweep()
        chain.draw_levels()
        row[:] = chain.state.events[where]
    assert (chain.state.cells[:, RATE:SIZE] == 7).all()
    bits, n = 2 ** np.arange(len(places)), 2 ** len(places)
    exact = np.bincount((codes > 0) @ bits, chance, n)
    assert np.sort(exact)[-2] > 0.1, "the problem must leave the events in doubt"
    seen = np.bincount((visited > 0) @ bits, minlength=n) / n_sweeps
    sizes = [
        np.bincount(a, chance, len(SIZES)) - np.bincount(b, minlength=len(SIZES)) / n_sweeps
        for a, b in zip(codes.T, visited.T, strict=True)
    ]
    return max(np.abs(exact - seen).max(), np.abs(sizes).max())


@pytest.mark.parametrize("height", [3.0, 6.0])
def test_steps_and_both_edges_of_a_flare(height):
    odds = {LEVEL: 0.1, RED: 0, WHITE: 0}
    case = tiny(5, height * np.array([[0, 0, 1, 1, 0]]).T, list(odds.values()))
    assert distance(*case, odds, 30_000) < 0.02


def test_all_kinds_of_event():
    odds = {LEVEL: 0, RED: 0.5, WHITE: 0.3}
    case = tiny(2, np.array([[0.0], [3.0]]), list(odds.values()))
    assert distance(*case, odds, 30_000) < 0.02


def test_a_bright_spike_that_two_other_sources_imitate():
    odds = {LEVEL: 0, RED: 0, WHITE: 2.0}
    flux = np.array([[0, 0, 0], [12, 0, 0]])
    field, counts, chain = tiny(2, flux, list(odds.values()), imitated=True)
    # Spikes in the second exposure alone: all six places would be too many to enumerate.
    chain.tracks.weight[chain.tracks.gap[0]] = 0.0
    assert distance(field, counts, chain, odds, 20_000) < 0.03


@pytest.mark.parametrize("kind", [LEVEL, RED, WHITE])
def test_a_bright_event_of_either_of_two_look_alikes(kind):
    odds = {k: 0.05 * (k == kind) for k in (LEVEL, RED, WHITE)}
    flux = np.array([[0, 0], [12, 0], [0, 0]] if kind == LEVEL else [[0, 0], [12, 0]])
    field, counts, chain = tiny(len(flux), flux, list(odds.values()), alike=0.05)
    assert len(chain.tracks.pairs) == 1
    assert distance(field, counts, chain, odds, 30_000) < 0.03


def test_steps_beside_the_leeway_that_other_bands_give():
    odds = {LEVEL: 0.3, RED: 0, WHITE: 0}
    field, counts, chain = tiny(4, np.array([[0, 0, 5, 5]]).T, list(odds.values()))
    chain.state.leeway[2] = 3.0
    assert distance(field, counts, chain, odds, 30_000) < 0.02


def test_look_alikes_own_a_leeway_as_often_as_their_evidence_says():
    field, counts, chain = tiny(3, np.array([[0, 0], [12, 0], [12, 0]]), [1e-9] * 3, alike=0.05)
    matrix, leeway, logs = entry_matrix(chain, field), chain.state.leeway, []
    for entry in (1, 4):
        leeway[:] = 400.0 * (np.arange(6) == entry)
        priors = [state_covariance(chain, field.times, j) for j in range(2)]
        logs.append(dense_posterior(matrix, counts.ravel(), priors)[2])
    exact, owned = 1 / (1 + np.exp(logs[1] - logs[0])), 0
    for _ in range(20_000):
        chain.sweep()
        chain.draw_levels()
        owned += leeway[1] > 0
    assert 0.1 < exact < 0.9, "the problem must leave the owner in doubt"
    assert owned / 20_000 == pytest.approx(exact, abs=0.03)
