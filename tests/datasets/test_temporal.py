"""The step model, and the mean of any temporal model over an exposure."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from gammapy.data import GTI
from gammapy.datasets import SpectrumDataset
from gammapy.estimators import FluxPoints
from gammapy.maps import MapAxis, RegionGeom, RegionNDMap, TimeMapAxis
from gammapy.modeling import models as stock
from helpers.spi_fields import source
from hypothesis import given
from hypothesis import strategies as st

from gammapy_spiseg import StepTemporalModel
from gammapy_spiseg.data.times import to_ijd, to_time

START = 1200.0


@pytest.fixture
def steps():
    """Two steps that touch, a gap, and a negative one."""
    edges = to_time(START + np.array([[0, 1, 4], [1, 2, 5]]))
    return StepTemporalModel(*edges, [1.0, 3.0, -0.5])


def test_the_nearest_step_holds_in_any_time_scale(steps):
    days = np.array([-9, 0.5, 1 - 1e-5, 1 + 1e-5, 2.9, 3.1, 99])
    for times in (to_time(START + days), to_time(START + days).utc):
        assert steps(times).value.tolist() == [1, 1, 1, 3, 3, -0.5, -0.5]
    assert len(steps.parameters) == 0


@given(
    st.lists(st.floats(-5, 5), min_size=1, max_size=6),
    st.lists(st.tuples(st.floats(-2, 8), st.floats(0.1, 4)), min_size=1, max_size=3),
)
def test_integral_is_exact_and_normalised_as_in_gammapy(norm, intervals):
    first = START + np.arange(len(norm))
    model = StepTemporalModel(to_time(first), to_time(first + 1), norm)
    start, length = np.transpose(intervals)
    low, high = np.append(-np.inf, first[1:]), np.append(first[1:], np.inf)
    a, b = START + start[:, None], START + (start + length)[:, None]
    overlap = np.maximum(np.minimum(b, high) - np.maximum(a, low), 0)
    found = model.integral(to_time(a[:, 0]).utc, to_time(b[:, 0]).utc)
    assert found.value == pytest.approx(overlap @ norm / length.sum(), abs=1e-8)


def test_it_survives_yaml_copies_and_pickles(steps, tmp_path):
    model = source("a")
    model.temporal_model = steps
    stock.Models([model]).write(tmp_path / "models.yaml")
    read = stock.Models.read(tmp_path / "models.yaml")[0]
    for other in (read, model.copy(), pickle.loads(pickle.dumps(model))):
        assert other.temporal_model.norm.tolist() == [1, 3, -0.5]
        edges = to_ijd(other.temporal_model.time_intervals) - START
        assert edges.ravel() == pytest.approx([0, 1, 1, 2, 4, 5], abs=1e-10)
    assert "StepTemporalModel" in str(read)
    with pytest.raises(ValueError, match="newer"):
        StepTemporalModel.from_dict({**steps.to_dict()["temporal"], "spiseg_version": 2})


def test_it_scales_another_instruments_dataset(steps):
    axis = MapAxis.from_energy_edges([20, 50] * u.keV)
    dataset = SpectrumDataset.create(RegionGeom.create("icrs;circle(0,0,1)", axes=[axis]))
    dataset.exposure.data[:] = 1.0
    dataset.gti = GTI.from_time_intervals(to_time(START + np.array([[0.5, 1.5], [4, 5]])).utc)
    spectrum = source("a").spectral_model
    dataset.models = [stock.SkyModel(spectrum)]
    steady = dataset.npred_signal().data.sum()
    dataset.models = [stock.SkyModel(spectrum, temporal_model=steps)]
    assert dataset.npred_signal().data.sum() / steady == pytest.approx(0.75)


def test_it_is_made_from_a_light_curve_without_its_empty_bins():
    time = TimeMapAxis([0, 1, 4] * u.d, [1, 2, 5] * u.d, to_time(START))
    geom = RegionGeom(None, axes=[MapAxis.from_energy_edges([20, 50, 90] * u.keV), time])
    norm = np.array([[1, 2], [np.nan, 4], [-1, 6]]).reshape(geom.data_shape)
    curve = FluxPoints({"norm": RegionNDMap(geom, norm)}, source("a"))
    assert StepTemporalModel.from_flux_points(curve).norm.tolist() == [1, -1]
    second = StepTemporalModel.from_flux_points(curve, band=1)
    assert second(time.time_mid).value.tolist() == [2, 4, 6]
    assert second.time_intervals[2][0] == time.time_min[2]


@pytest.mark.parametrize(
    ("start", "stop", "norm"),
    [
        ([0, 1], [1, 2], [1]),
        ([0, 1], [1.5, 2], [1, 1]),
        ([1, 0], [2, 1], [1, 1]),
        ([0], [1], [np.nan]),
    ],
)
def test_bad_steps_are_refused(start, stop, norm):
    with pytest.raises(ValueError, match=r"equally long|overlap|time order"):
        StepTemporalModel(to_time(start), to_time(stop), norm)
