from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from helpers.counts import Sky, drift, grid, search
from numpy.testing import assert_allclose

from benchmarks import crab_statistics, false_splits, flare_detection, mismatch, pulls
from gammapy_spiseg import SPIDataset, point_source
from gammapy_spiseg.core.counts.fit import fit_counts
from gammapy_spiseg.core.counts.search_and_refit import search_counts
from gammapy_spiseg.core.linear.problem import Problem
from gammapy_spiseg.core.options import Constraints, SearchOptions
from gammapy_spiseg.core.search.segmentation import find_bins

SKY = Sky(grid(100), [(0, 0), (3, 1)])
FLUX = np.column_stack([np.repeat([0.1, 0.6, 0.1], [30, 25, 45]), np.full(100, 0.2)])


def observe(seed=0, **options):
    return SKY.observe(np.random.default_rng(seed), FLUX, **options)


def changes(starts, component=0):
    return np.flatnonzero(starts[:, component]).tolist()


@pytest.mark.parametrize("statistic", ["poisson", "chi2"])
def test_bins_are_found_with_two_patterns(statistic):
    groups = np.arange(100) // 70
    pattern = np.random.default_rng(1).normal(1, 0.1, (2, 19))[groups]
    model = observe(pattern=pattern, groups=groups)
    (fit,), result = search([model], statistic=statistic, systematic="auto")
    assert [changes(fit.starts, j) for j in range(2)] == [[0, 30, 55], [0]]
    assert fit.starts[70, 2]
    assert np.array_equal(result.starts, fit.starts)
    assert_allclose(result.cost, fit.chi2 + fit.starts.sum(axis=0) @ result.penalty)
    again = fit_counts(model, fit.starts, statistic=statistic, systematic=fit.response_errors)
    assert_allclose(fit.flux[:4], again.flux[:4], 1e-3)


def test_the_greedy_search_finds_the_same_flare():
    (fit,), _ = search([observe(groups=0)], method="greedy")
    assert [changes(fit.starts, j) for j in range(2)] == [[0, 30, 55], [0]]


def test_the_papers_weights_give_the_plain_search():
    model = observe(level=drift(100, np.random.default_rng(2)))
    _, result = search([model], statistic="chi2", penalty="bic")
    design = np.dstack([model.sources.to_dense(), model.background])
    problem = Problem(model.counts, design, np.sqrt(model.counts))
    plain = find_bins([problem], SearchOptions(penalty="bic"), background=[2])
    assert np.array_equal(result.starts, plain.starts)
    assert_allclose(result.cost, plain.cost)


def test_penalties_count_only_data_that_are_fitted():
    model = observe(groups=np.arange(100) // 99)
    _, result = search([model], penalty=["bic", 1e6, "bic"], min_length=[2, 1, 1])
    assert_allclose(result.penalty, [np.log(99 * 19), 1e6, np.log(99 * 19)])


def test_fixed_and_forced_bins_are_kept():
    starts, forced = SKY.starts(20), np.zeros((100, 3), bool)
    forced[80, 0] = True
    options = {"starts": starts, "systematic": 0.05}
    model = observe(groups=0)
    (fit,), _ = search([model], fixed=[False, True, False], forced=forced, **options)
    assert changes(fit.starts) == [0, 30, 55, 80]
    assert changes(fit.starts, 1) == changes(starts, 1)
    (fit,), _ = search([model], fixed=np.ones(3, bool), **options)
    assert np.array_equal(fit.starts, starts)


def test_only_forced_change_points_stay_where_they_are_barred():
    barred, forced = np.zeros((2, 100, 3), bool)
    barred[:50, 0] = forced[10, 0] = True
    (fit,), _ = search_counts([observe(groups=0)], None, Constraints(forced=forced), barred=barred)
    assert changes(fit.starts) == [0, 10, 55]


@pytest.mark.parametrize("groups", [None, 0])
def test_a_single_width_is_neither_the_backgrounds_nor_the_patterns(groups):
    """With fluxes in a small unit, the width is far below a level of one or a pattern's error."""
    model = observe(groups=groups, level=drift(100, np.random.default_rng(2)))
    _, expected = search([model], cost="flat", width=[1.0, 1.0, None])
    small = replace(model, sources=model.sources.scaled(np.full((100, 19), 2.0**14)))
    _, result = search([small], cost="flat", width=2.0**-14)
    assert [changes(result.starts, j) for j in range(2)] == [[0, 30, 55], [0]]
    assert np.array_equal(result.starts, expected.starts)


def test_bands_with_different_masks_and_patterns_share_bins():
    mask = np.ones((100, 19), bool)
    mask[28:33] = False
    fits, result = search([observe(1, mask=mask), observe(2, groups=0)], systematic=0.03)
    assert changes(result.starts) == [0, 30, 55]
    assert [changes(fit.starts) for fit in fits] == [[0, 33, 55], [0, 30, 55]]


def test_progress_rises_and_an_interruption_leaves_a_fit():
    fractions = []
    search([observe(groups=0)], progress=lambda fraction, cost: fractions.append(fraction))
    assert fractions == sorted(fractions) and fractions[-1] == 1

    def interrupt(fraction, cost):
        if fraction > 0.3:
            raise KeyboardInterrupt

    (fit,), result = search([observe(groups=0)], progress=interrupt)
    assert result.interrupted
    assert changes(fit.starts) == [0, 30, 55]


def test_a_single_exposure_with_a_fitted_pattern_gives_no_bins():
    sky = Sky(grid(1), [(0, 0)])
    (fit,), _ = search([sky.observe(np.random.default_rng(3), [1], groups=0)], systematic="auto")
    assert not fit.starts.any()
    assert fit.dof == 0


def test_mismatched_input_is_refused():
    with pytest.raises(ValueError, match="same exposures and sources"):
        search([observe(), Sky(grid(5), [(0, 0)]).model(np.ones((5, 19)))])
    with pytest.raises(ValueError, match="penalty has shape"):
        search([observe()], penalty=[1, 2])


@pytest.mark.parametrize("counts", [5000, 0.5])
def test_pulls_on_given_bins(counts):
    values = pulls.given_bins(counts, 100, groups=0)
    assert abs(values.mean()) < 0.05
    assert abs(values.std() - 1) < 0.05


def test_pulls_on_found_bins():
    values = pulls.found_bins(5000, 15)
    assert abs(values.mean()) < 0.2
    assert 1.1 < values.std() < 1.3  # the manual gives 1.25


@pytest.mark.parametrize("case", [{}, {"neighbour": "flare"}, {"drifts": 0.02}], ids=str)
def test_steady_sources_are_seldom_split(case):
    split, pull = false_splits.steady_source(40, **case)
    assert split.sum() <= 2
    assert abs(pull.mean()) < 0.5
    assert 0.7 < pull.std() < 1.35


@pytest.mark.parametrize("name", ["fade of 2 % a degree more", "all four"])
def test_a_wrong_response_neither_splits_a_bright_source_nor_hides_its_error(name):
    wrong = mismatch.MISMATCHES[name]
    assert mismatch.bright_source(2, wrong, 8, systematic=0.0)[0].min() > 1
    bins, flux, stat, system, _, _ = mismatch.bright_source(4, wrong, 8)
    assert np.all(bins == 1)
    assert np.all(np.abs(flux - 1) < 2 * np.hypot(stat, system))


def test_a_real_step_outlives_the_response_errors():
    true = SKY.with_response(distance=SKY.response.distance - 3, face=SKY.response.face - 0.4)
    flux = np.column_stack([np.repeat([1.0, 1.12], 50), np.zeros(100)])
    model = SKY.model(np.random.default_rng(4).poisson(true.expected(flux)), groups=0)
    (fit,), _ = search([model], systematic="auto")
    assert fit.systematic > 0.02
    assert_allclose(changes(fit.starts), [0, 50], atol=2)


def test_a_bright_flare_of_one_exposure_outlives_the_response_errors():
    true = SKY.with_response(distance=SKY.response.distance - 3)
    flux = np.column_stack([np.where(np.arange(100) == 62, 1.6, 1.0), np.zeros(100)])
    model = SKY.model(np.random.default_rng(4).poisson(true.expected(flux)), groups=0)
    (fit,), _ = search([model], systematic="auto")
    assert fit.systematic > 0.02
    assert_allclose(changes(fit.starts), [0, 62, 63])


def test_the_search_finds_flares_that_bins_of_one_exposure_miss():
    joint, single = flare_detection.chances(0.025, 40, 12, ["joint", "bins of 1"])
    assert joint > 0.6 > 0.4 > single


@pytest.fixture(scope="module")
def dataset(shared_data):
    return crab_statistics.read_crab(shared_data)


class TestRealCrab:
    def test_it_is_steady_and_leaves_no_peak(self, dataset):
        fit = crab_statistics.default_fit(dataset.counts_model(*crab_statistics.BAND))
        assert fit.starts[:, :-1].sum(axis=0).max() == 1
        assert fit.chi2 < fit.chi2_stat < 1.2 * fit.dof
        assert crab_statistics.highest_peak(dataset, fit, step=0.5)[0] < 5

    def test_it_is_steady_in_single_bands(self, dataset):
        edges = dataset.observation.energy_edges * crab_statistics.BAND.unit
        crab = crab_statistics.index_of(dataset, "Crab")
        fits = [
            crab_statistics.default_fit(dataset.counts_model(*edges[i : i + 2])) for i in range(10)
        ]
        assert sum(fit.starts[:, crab].sum() == 1 for fit in fits) >= 9

    def test_it_is_the_highest_peak_if_left_out(self, shared_data):
        dataset = crab_statistics.read_crab(shared_data, without="Crab")
        fit = crab_statistics.default_fit(dataset.counts_model(*crab_statistics.BAND))
        assert crab_statistics.highest_peak(dataset, fit, step=0.5)[1] < 0.5

    def test_a_step_of_a_tenth_is_still_found(self, dataset):
        model = dataset.counts_model(*crab_statistics.BAND)
        crab = crab_statistics.index_of(dataset, "Crab")
        flux = np.zeros((88, model.n_sources))
        flux[44:, crab] = 0.1 * crab_statistics.CRAB
        added = np.random.default_rng(0).poisson(model.sources.predict(flux))
        fit = crab_statistics.default_fit(replace(model, counts=model.counts + added))
        assert_allclose(changes(fit.starts, crab), [0, 44], atol=3)

    @pytest.mark.parametrize("first", [0, 17, 34, 60])
    def test_an_added_flare_is_found(self, dataset, first):
        model = dataset.counts_model(*crab_statistics.BAND)
        source = crab_statistics.index_of(dataset, "1A 0535+262")
        rng = np.random.default_rng(first)
        edges, pull, bins = crab_statistics.flare_errors(model, source, first, 20, rng)
        assert edges <= 2
        assert abs(pull) < 1.5
        assert np.delete(bins, source).max() == 1


def test_the_real_empty_field_has_no_source(shared_data):
    edges = [25, 35.12, 49.33, 69.29, 97.33, 136.71, 143.17, 194.97, 201.77, 284.09, 400] * u.keV
    dataset = SPIDataset.read(shared_data / "spi/empty_field", channel_edges=edges)
    dataset.models = [
        point_source(f"trial {i}", SkyCoord(20.3 + x, -12.3 + y, unit="deg"))
        for i, (x, y) in enumerate([(0, 0), (4, 1), (-3, -4)])
    ]
    for low, high in [(0, 2), (2, 5), (0, 10)]:
        fit = crab_statistics.default_fit(dataset.counts_model(edges[low], edges[high]))
        flux, stat, system = fit.combine(fit.mean_weights())
        assert np.all(np.abs(flux) < 4 * np.hypot(stat, system))
        assert fit.starts[:, :-1].sum(axis=0).max() == 1
        assert np.sum(~fit.informative) == 1
