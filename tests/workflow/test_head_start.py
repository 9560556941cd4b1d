import subprocess
import sys

import numpy as np
import pytest

from gammapy_spiseg import LightCurveSegmentationEstimator, demo_dataset
from gammapy_spiseg.core.counts import error_draws
from gammapy_spiseg.core.linear import exposure_fluxes, factor
from gammapy_spiseg.core.posterior import chain, variability
from gammapy_spiseg.core.posterior.moves import levels
from gammapy_spiseg.core.search import partition
from gammapy_spiseg.core.transients import scan, view
from gammapy_spiseg.instrument import traced
from gammapy_spiseg.workflow import head_start as module
from gammapy_spiseg.workflow.head_start import compile_later_stages, head_start


@pytest.fixture
def started(monkeypatch):
    """The processes that a first run on two cores starts; each only sleeps."""
    processes, popen = [], subprocess.Popen

    def sleeper(command, **options):
        processes.append(popen([command[0], "-c", "import time; time.sleep(60)"], **options))
        return processes[-1]

    monkeypatch.setattr(module, "usable_cores", lambda: 2)
    monkeypatch.setattr(module, "_is_first_run", lambda: True)
    monkeypatch.setattr(module.subprocess, "Popen", sleeper)
    return processes


def test_the_second_process_ends_with_the_run(started):
    with pytest.raises(KeyboardInterrupt), head_start(None, True):
        assert started[0].poll() is None
        raise KeyboardInterrupt
    assert started[0].poll() is not None


def test_one_thread_or_no_python_starts_no_process(started, monkeypatch):
    with head_start(1, True):
        pass
    monkeypatch.setattr(sys, "executable", None)
    with head_start(2, True):
        pass
    assert not started


def test_the_toy_data_have_the_types_of_a_real_run():
    dataset = demo_dataset()
    dataset = dataset.select(include=dataset.pointings["id"][:30].tolist())
    LightCurveSegmentationEstimator(effort=0.1).run_field(dataset)
    functions = [
        scan._look_up,
        scan._best_boxes,
        view._fill,
        chain._update_components,
        levels.draw_levels,
        variability._add,
    ]
    functions += [factor.factorise, factor.invert, factor.apply_inverse, partition.partition_chi2]
    functions += [factor.gram_row, factor.step_products, error_draws._scores]
    functions += [exposure_fluxes._beside_background]
    real = [list(function.signatures) for function in functions]
    compile_later_stages()
    assert all(real) and [function.signatures for function in functions] == real


def test_tracing_ahead_changes_no_shadow():
    directions = np.array([[1.0, 0.0, 0.0], [0.96, 0.28, 0.0], [0.95, 0.0, 0.0975**0.5]])
    response = traced.TracedResponse(traced.Geometry(roll=0.125))
    lazy = response.shadows(directions, np.zeros(3), np.arange(19))
    traced._table.cache_clear()
    list(response.trace_ahead())
    missing = traced._table(response.geometry).missing.copy()
    np.testing.assert_array_equal(response.shadows(directions, np.zeros(3), np.arange(19)), lazy)
    np.testing.assert_array_equal(traced._table(response.geometry).missing, missing)
