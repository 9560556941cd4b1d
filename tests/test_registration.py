"""Importing the package registers its tags, in any order, and costs next to nothing."""

import subprocess
import sys

import pytest

import gammapy_spiseg
from gammapy_spiseg import _registration

USE_THE_TAGS = """
from gammapy.datasets import DATASET_REGISTRY
from gammapy.estimators import ESTIMATOR_REGISTRY
from gammapy.modeling.models import MODEL_REGISTRY, TEMPORAL_MODEL_REGISTRY, Model
assert "gammapy_spiseg.datasets" not in sys.modules
assert "SPIDataset" in str(DATASET_REGISTRY)
assert ESTIMATOR_REGISTRY.get_cls("LightCurveSegmentationEstimator")
step = Model.create("spiseg-step", "temporal", time_min=[52000], time_max=[52001], norm=[2])
assert type(step) is gammapy_spiseg.StepTemporalModel
assert DATASET_REGISTRY.get_cls("SPIDataset") is gammapy_spiseg.SPIDataset
for registry in (MODEL_REGISTRY, TEMPORAL_MODEL_REGISTRY):
    assert [cls for cls in registry if "StepTemporalModel" in cls.tag] == [type(step)]
assert "spiseg" not in repr(sys.modules["gammapy.datasets"].__loader__)
"""


def run(code):
    done = subprocess.run([sys.executable, "-c", f"import sys\n{code}"], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_importing_the_package_loads_nothing_heavy():
    run(
        "import gammapy_spiseg\n"
        "assert gammapy_spiseg.__version__ and 'SPIDataset' in dir(gammapy_spiseg)\n"
        "assert not {'gammapy', 'astropy', 'numpy', 'numba'} & sys.modules.keys()"
    )


@pytest.mark.parametrize(
    "imports",
    [
        "gammapy_spiseg",
        "gammapy.datasets, gammapy.estimators, gammapy_spiseg",
        "gammapy.modeling.models, gammapy_spiseg",
    ],
)
def test_tags_are_known_in_any_order_of_imports(imports):
    run(f"import {imports}\n{USE_THE_TAGS}")


def test_a_stand_in_hands_on_to_the_real_class():
    stand_in = _registration._StandIn("SPIDataset", (), {"tag": "SPIDataset"})
    assert stand_in.from_dict == gammapy_spiseg.SPIDataset.from_dict


def test_every_public_name_exists_and_no_other():
    assert set(gammapy_spiseg.__all__) == {*gammapy_spiseg._HOMES, "__version__"}
    assert all(getattr(gammapy_spiseg, name) for name in gammapy_spiseg.__all__)
    with pytest.raises(AttributeError, match="no attribute 'SPIData'"):
        _ = gammapy_spiseg.SPIData
