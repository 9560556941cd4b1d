"""Running tasks in this process, in local processes, or on a Ray cluster.

Each runner yields ``(task, error)`` as the tasks end; ``error`` is one line, or None.
"""

from __future__ import annotations

import importlib
import logging
import multiprocessing
import os
import signal
import socket
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from types import ModuleType
from typing import TypeVar

from ..messages import one_line, show_notes

log = logging.getLogger(__name__)

Task = TypeVar("Task")
Outcomes = Generator[tuple[Task, str | None], None, None]

# One more try outlives a stray kill; a task that runs out of memory would die every time.
RETRIES = 1
DIED = "its worker died twice; it may have run out of memory"


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread in the libraries loaded, and the workers started, from now on.

    Workers already fill the cores, and a sum's last digit depends on the number of threads.
    """
    added = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} - set(os.environ)
    os.environ.update(dict.fromkeys(added, "1"))
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


def _attempt(function: Callable[[Task], None], task: Task, level: int) -> str | None:
    with show_notes(level):
        try:
            function(task)
        except Exception as error:
            log.debug("%s failed", task, exc_info=True)
            return one_line(error)
    return None


def _worker_level() -> int:
    """Each task's notes are in its report; many workers' on one terminal would be noise."""
    return logging.DEBUG if log.isEnabledFor(logging.DEBUG) else logging.ERROR


def run_here(function: Callable[[Task], None], tasks: Sequence[Task]) -> Outcomes[Task]:
    """Run the tasks one after another in this process."""
    level = _worker_level()
    for task in tasks:
        yield task, _attempt(function, task, level)


def _start_worker(lifeline: Connection) -> None:
    """End this worker when the driver closes the pipe, which its death does too."""
    from tqdm import tqdm

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    # tqdm's own lock is a semaphore, which a sudden end would leak with a warning.
    tqdm.set_lock(threading.RLock())
    # A terminal or a batch queue signals every process; the driver alone decides what follows.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def run_locally(
    function: Callable[[Task], None], tasks: Sequence[Task], workers: int
) -> Outcomes[Task]:
    """Run the tasks in ``workers`` processes, replacing any that dies.

    Every process has a pool to itself, because one death fails all the tasks of a pool.
    """
    context = multiprocessing.get_context("spawn")
    lifeline, driver_end = context.Pipe(duplex=False)

    def new_pool() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, context, _start_worker, (lifeline,))

    waiting = deque((task, 0) for task in tasks)
    idle = [new_pool() for _ in range(min(workers, len(tasks)))]
    busy: dict[Future[str | None], tuple[ProcessPoolExecutor, Task, int]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                pool, (task, deaths) = idle.pop(), waiting[0]
                try:
                    future = pool.submit(_attempt, function, task, _worker_level())
                except BrokenProcessPool:  # it died between two tasks
                    idle.append(new_pool())
                    continue
                busy[future] = (pool, *waiting.popleft())
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                pool, task, deaths = busy.pop(future)
                died = isinstance(future.exception(), BrokenProcessPool)
                idle.append(new_pool() if died else pool)
                if died and deaths < RETRIES:
                    log.warning("%s: its worker died; starting it again.", task)
                    waiting.appendleft((task, deaths + 1))
                else:
                    yield task, DIED if died else future.result()
    finally:
        driver_end.close()
        for pool in [*idle, *(entry[0] for entry in busy.values())]:
            pool.shutdown(cancel_futures=True)
        lifeline.close()


def _connect(address: str) -> ModuleType:
    """Join a running cluster. We never start one."""
    try:
        import ray

        if address.startswith("ray://"):
            importlib.import_module("grpc")
    except ImportError:
        raise ValueError(
            "ray: Ray or its client is not installed; install this package's 'ray' extra"
        ) from None
    try:
        if address != "auto":
            # Ray itself retries a wrong address for many minutes.
            host, _, port = address.removeprefix("ray://").rpartition(":")
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        ray.init(address=address, logging_level=_worker_level(), log_to_driver=False)
    except (OSError, RuntimeError) as error:
        raise ConnectionError(f"ray: no cluster to join at {address}: {one_line(error)}") from error
    return ray


def run_on_ray(
    function: Callable[[Task], None], tasks: Sequence[Task], address: str, cpus: int = 1
) -> Outcomes[Task]:
    """Run the tasks on the Ray cluster at ``address``, reserving ``cpus`` cores for each."""
    ray = _connect(address)
    try:
        if all(node["Resources"].get("CPU", 0) < cpus for node in ray.nodes()):
            log.warning("No node of the cluster has %d core(s) for a task; waiting for one.", cpus)
        remote = ray.remote(num_cpus=cpus, max_retries=RETRIES)(_attempt)
        busy = {remote.remote(function, task, _worker_level()): task for task in tasks}
        while busy:
            (reference,), _ = ray.wait(list(busy))
            try:
                error = ray.get(reference)
            except (ray.exceptions.WorkerCrashedError, ray.exceptions.NodeDiedError):
                error = DIED
            except ray.exceptions.RayError as failure:
                error = f"on Ray: {str(failure).strip().splitlines()[-1]}"
            yield busy.pop(reference), error
    finally:
        ray.shutdown()
