import multiprocessing
import socket
import sys
from pathlib import Path

import pytest

from gammapy_spiseg.workflow.survey.workers import DIED, run_here, run_locally, run_on_ray

# The tasks are code for `exec`, which a worker can import without importing these tests.
DIE = "import os; os._exit(9)"
DIE_ONCE = f"import os\nif not os.path.exists('died'): open('died', 'w'); {DIE}"
WORK = "open('log', 'a').write('x')"
FAIL = "raise ValueError('bad\\nfile')"


def test_a_failure_is_one_line_and_the_rest_go_on():
    assert dict(run_here(exec, [FAIL, WORK])) == {FAIL: "bad file", WORK: None}


def test_a_dead_worker_costs_only_its_own_task():
    slow = f"import time; {WORK}; time.sleep(1)"
    outcomes = dict(run_locally(exec, [slow, DIE, DIE_ONCE, FAIL, WORK], 2))
    assert outcomes == {slow: None, DIE: DIED, DIE_ONCE: None, FAIL: "bad file", WORK: None}
    assert Path("log").read_text() == "xx"


def test_stopping_early_ends_the_busy_workers():
    endless = "import time; time.sleep(3600)"
    outcomes = run_locally(exec, [endless, WORK], 2)
    assert next(outcomes) == (WORK, None)
    outcomes.close()
    assert multiprocessing.active_children() == []


def test_a_worker_leaves_sigterm_to_its_driver():
    signalled = f"import signal; signal.raise_signal(signal.SIGTERM); {WORK}"
    assert dict(run_locally(exec, [signalled], 1)) == {signalled: None}


def test_ray_client_without_its_extra_is_named(monkeypatch):
    pytest.importorskip("ray")
    monkeypatch.setitem(sys.modules, "grpc", None)
    with pytest.raises(ValueError, match="'ray' extra"):
        list(run_on_ray(exec, [WORK], "ray://127.0.0.1:1"))


def test_without_ray_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(ValueError, match="'ray' extra"):
        list(run_on_ray(exec, [WORK], "auto"))


def test_an_address_without_a_cluster_is_refused_at_once():
    pytest.importorskip("ray")
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # and never listens
        with pytest.raises(ConnectionError, match="no cluster to join"):
            list(run_on_ray(exec, [WORK], f"127.0.0.1:{ours.getsockname()[1]}"))
