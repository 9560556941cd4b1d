"""How many processes or threads can run at once, and running jobs on that many."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TypeVar

from ._interrupts import Interruption, check_thread

Result = TypeVar("Result")

_PULSE_SECONDS = 0.25


def usable_cores() -> int:
    """The cores that this process may use, which on a cluster are fewer than the machine has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_in_threads(
    jobs: Iterable[Callable[[], Result]],
    n_jobs: int | None,
    pulse: Callable[[], object] | None = None,
) -> list[Result]:
    """The jobs' results, in order. Only one more is taken from ``jobs`` than there are threads.

    That bounds the memory. After Ctrl-C or an error, a job ends at its next call of compiled code.
    The calling thread calls ``pulse`` several times a second while it waits.
    """
    n_threads = int(n_jobs or usable_cores())
    if n_threads == 1 and pulse is None:
        return [job() for job in jobs]
    futures: list[Future[Result]] = []
    running: set[Future[Result]] = set()

    def wait_until_running(most: int) -> None:
        while len(running) > most:
            for future in wait(running, _PULSE_SECONDS, FIRST_COMPLETED).done:
                running.remove(future)
                future.result()  # raises its error
            if pulse is not None:
                pulse()

    stopped = Interruption()
    with ThreadPoolExecutor(n_threads, "spiseg", stopped.bind_thread) as pool, stopped:
        try:
            for job in jobs:
                wait_until_running(n_threads - 1)
                futures.append(pool.submit(job))
                running.add(futures[-1])
            wait_until_running(0)
            return [future.result() for future in futures]
        finally:
            stopped.declare()
    raise KeyboardInterrupt


def run_in_turns(
    tasks: Sequence[Iterator[object]], n_jobs: int | None, report: Callable[[int], None]
) -> None:
    """Exhaust ``tasks``, which take turns step by step, so that no thread is idle at the end.

    The calling thread calls ``report`` now and then with the number of steps done.
    """
    waiting: SimpleQueue[int] = SimpleQueue()
    done = [0] * len(tasks)
    for i in range(len(tasks)):
        waiting.put(i)

    def work() -> None:
        with suppress(Empty):
            while True:
                check_thread()
                i = waiting.get_nowait()
                with suppress(StopIteration):
                    next(tasks[i])
                    done[i] += 1
                    waiting.put(i)

    run_in_threads([work] * len(tasks), n_jobs, lambda: report(sum(done)))
