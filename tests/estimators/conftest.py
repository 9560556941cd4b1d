import pytest
from helpers.small_field import EDGES, small_field

from gammapy_spiseg import LightCurveSegmentationEstimator


@pytest.fixture(scope="session")
def dataset():
    return small_field()


@pytest.fixture(scope="session")
def field(dataset):
    """One band, default settings."""
    return LightCurveSegmentationEstimator().run_field(dataset)


@pytest.fixture(scope="session")
def three_bands(dataset):
    estimator = LightCurveSegmentationEstimator(energy_edges=EDGES, false_alarm=1e-4)
    return estimator.run_field(dataset)
