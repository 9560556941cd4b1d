"""Patterns that are fitted or given, and levels that follow a tracer or a model."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import vstack
from gammapy.modeling import Fit
from helpers.spi_fields import CENTRE, field, pulls, simulate

from gammapy_spiseg import SPIBackground, SPIDataset, simulate_dataset
from gammapy_spiseg.datasets.simulate import dither_pointings
from gammapy_spiseg.instrument.detectors import FAILURES

PATTERN = np.random.default_rng(0).uniform(0.8, 1.2, (19, 3))


def is_good(dataset):
    dataset.models[0].spectral_model.amplitude.value = 2e-4
    dataset.models[0].spectral_model.index.value = 2.2
    return dataset.stat_sum() < 1.12 * dataset.mask.data.sum()


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [("epoch", [0, 0, 0, 1]), ("annealing", [0, 0, 1, 2]), ("revolution", [0, 1, 2, 3])],
)
def test_periods_of_a_fitted_pattern(pattern, expected):
    dates = ["2003-03-03", "2003-04-03", "2003-09-03", "2004-01-10"]
    dataset = simulate_dataset([], vstack([dither_pointings(CENTRE, 1, start=d) for d in dates]))
    dataset.background = SPIBackground(pattern=pattern)
    assert dataset.counts_model(25, 50).groups.tolist() == expected


def test_the_default_pattern_is_freed_at_an_annealing_between_long_visits():
    visits = [("2003-01-10", 10), ("2003-03-03", 10), ("2003-09-03", 3)]
    pointings = vstack([dither_pointings(CENTRE, n, start=date) for date, n in visits])
    groups = simulate_dataset([], pointings).counts_model(25, 50).groups
    assert groups.tolist() == [0] * 10 + [1] * 13


def test_near_a_failure_the_data_say_when_it_happened():
    data = simulate([], 8, start="2003-12-06T08:00").observation
    livetime = np.full(data.livetime.shape, 1000.0)
    livetime[2:, 2] = livetime[5, 9] = 0
    assert data.ijd[2] < FAILURES[2]
    dataset = SPIDataset(replace(data, livetime=livetime))
    assert dataset.counts_model(25, 50).groups.tolist() == [0, 0, 1, 1, 1, 1, 1, 1]


def test_a_given_pattern_measures_a_staring_observation_and_follows_cuts():
    dataset = field(dither="staring", offset=3, background_pattern=PATTERN)
    dataset.background = SPIBackground(pattern=PATTERN)
    assert Fit().run(dataset).success
    assert np.abs(pulls(dataset.models[0])).max() < 3
    assert is_good(dataset.select(detectors="3-18").slice_by_energy(50, 200))
    assert any("taken as exact" in note for note in dataset.notes)


def test_empty_fields_give_a_pattern_for_each_epoch():
    dates = ["2003-03-03T06:00", "2005-03-03"]
    empty = [simulate([], 5, start=date, poisson=False, background_drift=0.2) for date in dates]
    dataset = SPIDataset.join([field(10, start=date) for date in dates])
    dataset.background = SPIBackground(pattern=SPIDataset.join(empty))
    assert is_good(dataset)
    assert is_good(dataset.resample_energy([25, 200]))
    dataset.background = SPIBackground(pattern=empty[0])
    with pytest.raises(ValueError, match="no empty field has the 17 live detectors"):
        dataset.stat_sum()
    dataset.background = SPIBackground(pattern=SPIDataset.join(empty).resample_energy([25, 200]))
    with pytest.raises(ValueError, match="no channels that add up to 25-50 keV"):
        dataset.stat_sum()


def test_a_level_that_follows_the_tracer_or_the_model_needs_no_bins():
    options = {"background_drift": 0.05, "background_pattern": PATTERN}
    dataset = field(**options)
    dataset.time_bins = {"background": "constant"}
    assert not is_good(dataset)
    dataset.time_bins, dataset.background = None, SPIBackground(level="tracer")
    assert is_good(dataset)
    model = 3 * simulate([], poisson=False, **options).observation.counts
    observation = replace(dataset.observation, background_model=model, tracer=None)
    background = SPIBackground(pattern="osa", level="osa")
    sources = {"models": dataset.models, "neighbours": dataset.neighbours}
    assert is_good(SPIDataset(observation, background=background, **sources))


def test_a_gap_in_the_tracer_names_the_pointing():
    data = field(4).observation
    data.tracer[2] = np.nan
    dataset = SPIDataset(data, background=SPIBackground(level="tracer"))
    with pytest.raises(ValueError, match=f"tracer has no .* pointing {data.pointings['id'][2]}"):
        dataset.counts_model(25, 50)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pattern": "orbit"}, "pattern must be"),
        ({"level": "gedsat"}, "level must be"),
        ({"pattern": np.ones(18)}, r"shape \(19,\) or \(19, 3\)"),
        ({"pattern": -np.ones(19)}, "not below zero"),
        ({"pattern": np.arange(19)}, "no positive value for detector 0"),
        ({"level": "osa"}, "has no OSA background model"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    observation = simulate([], 2).observation
    with pytest.raises(ValueError, match=message):
        SPIDataset(observation, background=SPIBackground(**settings)).counts_model(25, 50)
