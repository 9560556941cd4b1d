"""The profiled likelihood against a dense Poisson fit, and who is profiled."""

import logging
import pickle

import astropy.units as u
import numpy as np
import pytest
from gammapy.datasets import Datasets
from gammapy.estimators import FluxPointsEstimator, ParameterEstimator
from gammapy.modeling import Fit
from gammapy.modeling.models import ExpDecayTemporalModel, FoVBackgroundModel, SkyModel
from helpers.spi_fields import (
    AMPLITUDE,
    INDEX,
    assert_fits,
    dense_profile,
    field,
    plain_counts,
    pulls,
    simulate,
    source,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from gammapy_spiseg import SPIDataset, StepTemporalModel


def set_spectrum(dataset, amplitude, index):
    spectrum = dataset.models["target"].spectral_model
    spectrum.amplitude.value, spectrum.index.value = amplitude, index


@pytest.mark.parametrize(("rate", "scale", "tolerance"), [(None, 1, 0.01), (0.005, 0.05, 0.1)])
def test_statistic_equals_the_dense_profile(rate, scale, tolerance):
    """Also with a dead detector, masked data, and at about ten counts a datum."""
    truth = [
        source("target", amplitude=scale * AMPLITUDE / 4),
        source("neighbour", 1.5, scale * 1e-4),
    ]
    # At ten counts, the second-order error is 0.02 to 0.3 with the noise drawn, for any response.
    dataset = simulate(
        truth, 16, start="2004-01-10", background_rate=rate, seed=3, response="shadow"
    )
    dataset.models, dataset.neighbours = [source("target", free=True)], truth[1:]
    dataset.mask_fit = np.random.default_rng(0).random(dataset.data_shape) > 0.05
    dataset.time_bins = {"Neighbour": dataset.gti.time_start[[7]]}
    neighbour = plain_counts(dataset, truth[1])
    early = (np.arange(16) < 7)[:, None, None]
    for factor, index in [(1, INDEX), (1.15, INDEX), (0.9, 2.3)]:
        set_spectrum(dataset, factor * scale * AMPLITUDE / 4, index)
        signal = plain_counts(dataset, dataset.models[0])
        exact = dense_profile(dataset, signal, [neighbour * early, neighbour * ~early])
        assert dataset.stat_sum() == pytest.approx(exact, abs=tolerance)


@pytest.fixture(scope="module")
def shared_field():
    return field()


@settings(max_examples=15)
@given(st.floats(-1e-2, 1e-2), st.floats(0, 4))
def test_statistic_does_not_depend_on_earlier_steps(shared_field, amplitude, index):
    """Far from the best fit too, where the predicted counts are negative."""
    set_spectrum(shared_field, amplitude, index)
    fresh = SPIDataset(
        shared_field.observation, models=shared_field.models, neighbours=shared_field.neighbours
    )
    assert shared_field.stat_sum() == pytest.approx(fresh.stat_sum(), rel=1e-10)
    assert shared_field.stat_array().sum() == pytest.approx(fresh.stat_sum(), rel=1e-10)


def test_errors_are_right_and_include_the_neighbour():
    """The linear estimate of the amplitude over many simulations, with a close neighbour."""
    truth = [source("target"), source("neighbour", 0.3)]
    dataset = simulate(truth, 25, energy_edges=(25, 50), poisson=False)
    dataset.models, dataset.neighbours = truth[:1], truth[1:]
    expected, rng, results = dataset.counts.data, np.random.default_rng(1), []
    for _ in range(400):
        dataset.counts = rng.poisson(expected)
        results.append(dataset._likelihood().excess()[0])
    excess, error = np.transpose(results)
    assert abs(np.mean(excess / error)) < 0.15  # three times its own error
    assert np.std(excess / error) == pytest.approx(1, abs=0.1)
    dataset.neighbours = []
    assert error.mean() > 3 * dataset._likelihood().excess()[0, 1]


def test_frozen_sources_among_the_models_are_profiled_like_neighbours():
    apart, together = field(), field()
    together.models, together.neighbours = [*together.models, *together.neighbours], None
    assert together.stat_sum() == pytest.approx(apart.stat_sum(), abs=1e-6)
    assert Fit().run(together).success
    assert np.abs(pulls(together.models["target"])).max() < 3


def test_a_source_stays_fitted_while_an_estimator_freezes_it():
    """With ``reoptimize``, the test statistic is taken with the only free parameter frozen."""
    dataset = field()
    target, other = dataset.models[0], source("other", 6, 1e-6, free=True)
    target.spectral_model.index.frozen = True
    dataset.models = [target, other, *dataset.neighbours]
    other.spectral_model.index.frozen = True
    result = ParameterEstimator().run(dataset, target.spectral_model.amplitude)
    assert result["ts"] == pytest.approx((result["amplitude"] / result["amplitude_err"]) ** 2, 0.1)


def test_flux_points_profile_the_sources_that_the_estimator_freezes():
    """Gammapy's default would hold them at their starting values."""
    apart, together = field(), field()
    together.models = [*together.models, source("neighbour", 1.5, 3e-5, 2.0, free=True)]
    estimator = FluxPointsEstimator(apart.counts.geom.axes["energy"].edges[:2], source="target")
    expected, found = estimator.run(apart), estimator.run(together)
    assert found.norm.data == pytest.approx(expected.norm.data, rel=1e-4)
    assert found.norm_err.data == pytest.approx(expected.norm_err.data, rel=1e-3)


def test_looking_at_the_statistic_does_not_make_a_source_fitted():
    dataset, expected = field(), field().stat_sum()
    dataset.models = [*dataset.models, source("neighbour", 1.5, 3e-5, 2.0, free=True)]
    assert dataset.stat_sum() > expected + 100
    dataset.models["neighbour"].freeze()
    assert dataset.stat_sum() == pytest.approx(expected, abs=1e-6)


def test_rounding_does_not_make_a_source_fitted():
    dataset, expected = field(), field().stat_sum()
    neighbour = source("neighbour", 1.5, 3e-5, 2.0, free=True)
    dataset.models = [*dataset.models, neighbour]
    neighbour.freeze()
    neighbour.spectral_model.amplitude.value = np.nextafter(3e-5, 1)
    assert dataset.stat_sum() == pytest.approx(expected, abs=1e-6)


def moved_and_frozen(roles=None):
    """A field whose second model had its amplitude freed, doubled and frozen again."""
    dataset = field()
    other = dataset.neighbours[0]
    dataset.models, dataset.roles = [*dataset.models, other], roles
    amplitude = other.spectral_model.amplitude
    amplitude.frozen = False
    dataset.stat_sum()
    amplitude.value *= 2
    amplitude.frozen = True
    return dataset


def test_a_role_that_history_decides_is_shown_and_warned_of(caplog):
    dataset, profiled = moved_and_frozen(), field().stat_sum()
    assert dataset.roles == {"target": "fitted", "neighbour": "fitted"}
    assert "is frozen, but follows" not in caplog.text
    assert min(dataset.stat_sum(), dataset.stat_sum()) > profiled + 100
    assert caplog.text.count("'neighbour' is frozen, but follows its model") == 1
    dataset.models = dataset.models
    assert dataset.roles == {"target": "fitted", "neighbour": "profiled"}
    assert dataset.stat_sum() == pytest.approx(profiled, abs=1e-6)


@pytest.mark.parametrize("role", ["fitted", "profiled"])
def test_a_role_that_is_set_owes_nothing_to_history(caplog, role):
    dataset, fresh = moved_and_frozen({"Neighbour": role}), field()
    if role == "fitted":
        fresh.models = [*fresh.models, *fresh.neighbours]
        amplitude = fresh.models["neighbour"].spectral_model.amplitude
        amplitude.value, amplitude.frozen = 2 * amplitude.value, False
    expected = fresh.stat_sum()
    assert dataset.stat_sum() == pytest.approx(expected, abs=1e-6)
    dataset.models = dataset.models
    assert dataset.stat_sum() == pytest.approx(expected, abs=1e-6)
    assert dataset.roles["neighbour"] == role
    assert "is frozen, but follows" not in caplog.text
    assert ("cannot measure its free parameters" in caplog.text) == (role == "profiled")


def test_roles_are_kept_by_copies_selections_and_files(tmp_path):
    dataset = field(6)
    dataset.models = [source("target"), source("neighbour", 1.5)]
    dataset.roles = {"neighbour": "fitted"}
    dataset.write(tmp_path / "spi.fits")
    pieces = dataset.split_by_time(2 * u.h)
    for other in [
        dataset.copy(),
        dataset.select(detectors="0-6").slice_by_energy(),
        SPIDataset.join(pieces),
        SPIDataset.read(tmp_path / "spi.fits"),
        pickle.loads(pickle.dumps(dataset)),
    ]:
        other.models = dataset.models
        assert other.roles == {"target": "profiled", "neighbour": "fitted"}
    dataset.roles = None
    assert set(dataset.roles.values()) == {"profiled"}
    assert pieces[0].roles["neighbour"] == "fitted"


def test_looking_at_the_roles_leaves_no_history():
    dataset, other = field(4), source("neighbour", 1.5)
    dataset.models = [*dataset.models, other]
    other.spectral_model.unfreeze()
    assert dataset.roles["neighbour"] == "fitted"
    other.spectral_model.amplitude.value *= 2
    other.freeze()
    assert dataset.roles["neighbour"] == "profiled"


@pytest.mark.parametrize(
    ("roles", "cause"),
    [
        ({"target": "free"}, 'is "fitted" or "profiled", not .free.'),
        ({"neighbour": "fitted"}, "roles are for the dataset's models: no source named"),
        ("fitted", "must be a dict"),
    ],
)
def test_bad_roles_are_refused(shared_field, roles, cause):
    with pytest.raises(ValueError, match=cause):
        shared_field.roles = roles
    assert shared_field.roles == {"target": "fitted"}


def test_the_only_model_is_taken_as_it_is():
    dataset = field()
    dataset.models = [source("target")]
    right = dataset.stat_sum()
    dataset.models = [source("target", amplitude=2 * AMPLITUDE)]
    assert dataset.stat_sum() > right + 100


@pytest.mark.parametrize("name", ["TARGET", "another name"])
def test_a_neighbour_gives_way_to_the_same_source_in_the_models(name):
    dataset = field()
    expected = dataset.stat_sum()
    dataset.neighbours = [source(name, 0.02), *dataset.neighbours]
    assert [model.name for model in dataset.sources] == ["target", "neighbour"]
    assert dataset.stat_sum() == pytest.approx(expected, abs=1e-6)


def test_a_frozen_component_of_the_fitted_source_is_kept(caplog):
    dataset = field()
    dataset.models = [*dataset.models, source("pulsar", amplitude=AMPLITUDE / 2)]
    assert Fit().run(dataset).success
    assert np.abs(pulls(dataset.models["target"], AMPLITUDE / 2)).max() < 3
    assert "'pulsar' is at the position of 'target'" in caplog.text
    assert dataset.roles["pulsar"] == "fitted"


def test_changes_in_place_are_noticed():
    dataset = field()
    seen = {dataset.stat_sum()}
    dataset.neighbours[0].spatial_model.lon_0.value += 1
    seen.add(dataset.stat_sum())
    dataset.mask_fit = np.ones(dataset.data_shape, bool)
    dataset.mask_fit.data[3] = False
    seen.add(dataset.stat_sum())
    dataset.time_bins = {"neighbour": "exposure"}
    seen.add(dataset.stat_sum())
    assert len({round(value) for value in seen}) == 4


def test_a_free_position_is_fitted():
    dataset = field(offset=5)
    place = dataset.models[0].spatial_model
    true = place.position
    place.unfreeze()
    place.lon_0.value += 0.4
    assert Fit().run(dataset).success
    assert place.position.separation(true).deg < 4 * place.lat_0.error < 0.15


def test_temporal_models_are_fitted_and_give_a_neighbour_its_shape():
    start = field().gti.time_start
    target, neighbour = source("target"), source("neighbour", 2, 4e-4)
    target.temporal_model = ExpDecayTemporalModel(t0="0.4 d", t_ref=f"{start[0].utc.mjd} d")
    neighbour.temporal_model = StepTemporalModel(start[[0, 9]], start[[9, 29]], [0.1, 2])
    dataset = simulate([target, neighbour])
    dataset.models, dataset.neighbours = [target], [neighbour]
    decay = target.temporal_model.t0
    decay.value, target.spectral_model.amplitude.frozen = 0.6, False
    result = Fit().run(dataset)
    assert decay.value == pytest.approx(0.4, abs=3 * decay.error)
    assert decay.error < 0.05
    assert_fits(dataset, result.total_stat)


def test_too_many_free_sources_are_refused_at_once():
    dataset = field()
    dataset.models = [source(f"s{i}", 1 + i / 2, free=True, angle=50 * i) for i in range(21)]
    with pytest.raises(ValueError, match=r"21 sources have free parameters.*dataset\.neighbours"):
        Fit().run(dataset)


def test_bins_of_a_source_that_is_not_there_are_refused():
    dataset = field()
    dataset.time_bins, dataset.neighbours = {"neighbour": "exposure"}, None
    with pytest.raises(ValueError, match=r"no source named 'neighbour'.*`neighbours`"):
        dataset.stat_sum()


def test_models_that_spi_cannot_use_are_refused():
    dataset = field()
    with pytest.raises(ValueError, match="takes only SkyModels"):
        dataset.models = [FoVBackgroundModel(dataset_name="spi")]
    with pytest.raises(TypeError, match="read_catalog"):
        dataset.models = "catalog.fits"
    dataset.models = [SkyModel(source("a").spectral_model, name="nowhere")]
    with pytest.raises(ValueError, match="'nowhere' has no spatial model"):
        dataset.stat_sum()


def test_datasets_names_are_not_matched_by_substring():
    dataset, model = field(name="spi-1"), source("other", 3)
    model.datasets_names = "spi-10"
    Datasets([dataset]).models = [model]
    assert len(dataset.models) == 0


def test_a_sound_fit_gives_no_warning(caplog):
    with caplog.at_level(logging.WARNING):
        field().stat_sum()
    assert not caplog.records


def test_a_forgotten_field_is_pointed_out_once(caplog):
    dataset = field()
    dataset.neighbours = None
    for each in (dataset, dataset.slice_by_energy()):
        each.stat_sum()
    assert caplog.text.count("no other source is allowed for") == 1
    assert caplog.text.count("fitted poorly") == 1


@pytest.mark.parametrize("options", [{"n": 1}, {"dither": "staring"}])
def test_data_that_cannot_measure_the_source_say_so(caplog, options):
    assert np.isfinite(field(**options).stat_sum())
    assert "cannot tell 'target' from the background's pattern" in caplog.text


def test_a_constant_model_of_a_source_known_to_vary_is_pointed_out(caplog):
    dataset = field()
    change = dataset.gti.time_start[[0, 10, -1]]
    dataset.time_bins = {"target": change[1]}
    for piece in dataset.split_by_time([change[:2], change[1:]]):
        piece.stat_sum()
    assert "varies" not in caplog.text
    dataset.stat_sum()
    assert "'target' varies by its time_bins" in caplog.text


def test_a_fitted_source_out_of_view_is_pointed_out(caplog):
    dataset = field()
    dataset.models = [*dataset.models, source("far", 60, free=True)]
    dataset.stat_sum()
    assert "'far' is not in view" in caplog.text
