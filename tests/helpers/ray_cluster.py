"""A real Ray cluster of a head and a worker node that stays on the loopback interface."""

import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

# `ray start` swaps 127.0.0.1 for the machine's outward address, so use Ray's own class for
# several nodes on one machine. It lives until its standard input closes.
NODES = """
import sys
from ray.cluster_utils import Cluster

node = dict(num_cpus=1, num_gpus=0, node_ip_address="127.0.0.1")
cluster = Cluster(initialize_head=True, head_node_args=dict(node, include_dashboard=False))
cluster.add_node(**node)
print("address", cluster.address, flush=True)
sys.stdin.read()
cluster.shutdown()
"""


def _environment(home):
    # Even with usage statistics off, a head asks the cloud providers' metadata services
    # where it runs, unless it finds this file.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return os.environ | {
        "HOME": str(home),
        "RAY_TMPDIR": str(home),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "",  # or Ray reports that it will not report
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system: loopback only
        "RAY_worker_niceness": "0",  # or other tests would starve the workers
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
    }


@contextmanager
def ray_cluster():
    """Yield the cluster's ``address``, the ``env`` that a driver needs, and its parent ``pid``."""
    # Not pytest's folder: the paths of Unix sockets must be short.
    with tempfile.TemporaryDirectory(prefix="ray", ignore_cleanup_errors=True) as home:
        env = _environment(Path(home))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-c", NODES], env=env, **pipes) as nodes:
            line = next(line for line in nodes.stdout if line.startswith("address"))
            address = line.split()[1]
            assert address.startswith("127.0.0.1:")
            yield SimpleNamespace(address=address, env=env, pid=nodes.pid)
            nodes.communicate()
