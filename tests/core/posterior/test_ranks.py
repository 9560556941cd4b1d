"""On skies drawn from the prior, the truth's rank is uniform (Talts et al. 2018)."""

import numpy as np
import pytest
from helpers.posterior import chain_for, observe, small_field, state_covariance
from scipy import stats

from gammapy_spiseg.core.posterior import prior

N_EXPOSURES, N_SKIES, N_DRAWS = 24, 240, 19


def draw_traits(rng, n_sources):
    """The sources' cells, from shared weights; then the background's, which are uniform."""
    cells = rng.integers(prior.N_CELLS, size=(n_sources + 1, prior.N_TRAITS))
    for trait, width in enumerate(prior.CLASS_WIDTH):
        base = prior.BASE[trait, : prior.N_CELLS[trait] // width]
        classes = rng.choice(len(base), n_sources, p=rng.dirichlet(10 * base))
        cells[:-1, trait] = classes * width + rng.integers(width, size=n_sources)
    return cells


def draw_sky(rng, field, chain):
    """Each entry's flux, and the cells and events that it was drawn with."""
    tracks, cells = chain.tracks, draw_traits(rng, 2)
    events, flux = np.zeros_like(chain.state.events), []
    gap = np.diff(field.times, prepend=-np.inf) / np.median(np.diff(field.times))
    for j, own in enumerate(cells):
        codes = events[tracks.component == j]
        for kind in range(3):
            odds = prior.RATES[own[prior.RATE + kind]] * np.ones(N_EXPOSURES)
            odds *= 1 if kind == prior.WHITE else np.clip(gap, 1, 2**14) ** (1 / 3)
            chance = prior.SIZE_CHANCE[own[prior.SIZE + kind]]
            sizes = 1 + rng.choice(prior.N_SIZES, N_EXPOSURES, p=chance)
            codes[:, kind] = sizes * (rng.random(N_EXPOSURES) < odds / (1 + odds))
        codes[0, prior.LEVEL] = prior.NONE
        covariance = state_covariance(chain, field.times, j, own, codes)
        flux.append(5 + rng.multivariate_normal(np.zeros(N_EXPOSURES), covariance, method="eigh"))
        events[tracks.component == j] = codes
    return np.concatenate(flux), cells, events


def features(flux, cells, events):
    first, second, background = flux.reshape(3, N_EXPOSURES)
    return [
        *(first[10], first[:8].mean() - first[8:].mean(), second.mean(), second[3] - second[4]),
        *(background[5], cells[0, prior.RED_RMS], cells[1, prior.WHITE_RMS]),
        *(cells[0, prior.TIME_SCALE], cells[0, prior.RATE + prior.RED], cells[1, prior.SIZE]),
        np.count_nonzero(events[: 2 * N_EXPOSURES] % prior.GIVEN),
    ]


@pytest.mark.parametrize("alike", [None, 0.1])
def test_ranks_are_uniform(alike):
    rng, ranks = np.random.default_rng(5), []
    for _ in range(N_SKIES):
        field = small_field(rng, N_EXPOSURES, 2, alike=alike)
        empty = chain_for(field, np.zeros(field.sigma.shape), rng)
        empty.state.brightness[:] = brightness = [12, 6, 6]
        truth = draw_sky(rng, field, empty)
        flux = truth[0].reshape(3, N_EXPOSURES).T * empty.tracks.unit
        chain = chain_for(field, observe(field, flux, rng), rng)
        chain.state.brightness[:] = brightness
        for heat in np.geomspace(1e4, 1, 60):
            chain.sweep(heat)
        draws = []
        for _ in range(N_DRAWS + 5):
            for _ in range(12):
                chain.sweep()
            chain.draw_levels()
            draws.append(features(chain.flux, chain.state.cells, chain.state.events))
        draws, true = np.array(draws[5:]), features(*truth)
        ties = rng.integers(1 + np.sum(draws == true, axis=0))
        ranks.append(np.sum(draws < true, axis=0) + ties)
    chances = [
        stats.chisquare(np.bincount(own // 4, minlength=5)).pvalue for own in np.transpose(ranks)
    ]
    assert min(chances) > 0.01 / len(chances), np.round(chances, 4)
