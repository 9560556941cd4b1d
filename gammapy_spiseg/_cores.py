"""How many processes or threads can run at once, and running jobs on that many."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from heapq import heappop, heappush
from math import inf
from typing import Self, TypeVar

from ._interrupts import Interruption, check_thread

Item = TypeVar("Item")
Result = TypeVar("Result")

#: The built-in ``map``, or `Crew.map`.
Map = Callable[..., Iterable]

_PULSE_SECONDS = 0.25


def usable_cores() -> int:
    """The cores that this process may use, which on a cluster are fewer than the machine has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def shares(n: int, length: int) -> list[slice]:
    """``range(n)`` in slices of this ``length``, for a `Map`."""
    return [slice(first, min(first + length, n)) for first in range(0, n, length)]


class Crew:
    """Threads that stay for all the jobs of a ``with`` block.

    The calling thread calls ``pulse`` several times a second while it waits for them. After Ctrl-C
    or an error, a job ends at its next call of compiled code.

    A job may share out short jobs of its own. An error in one is raised once the others end.
    """

    def __init__(self, n_jobs: int | None, pulse: Callable[[], object] | None = None) -> None:
        self.size, self._pulse = int(n_jobs or usable_cores()), pulse
        self._stopped = Interruption()
        self._pool = ThreadPoolExecutor(self.size, "spiseg", self._stopped.bind_thread)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._stopped.__exit__(kind, error, traceback)  # a compiler on any thread learns of Ctrl-C
        self._stopped.declare()
        self._pool.shutdown()

    def run(self, jobs: Iterable[Callable[[], Result]]) -> list[Result]:
        """The jobs' results, in order. To bound the memory, only one is taken before its turn."""
        if self.size == 1 and self._pulse is None:
            return [job() for job in jobs]
        if self._stopped.binds_this_thread:
            return self._run_within_job(list(jobs))
        futures: list[Future[Result]] = []
        running: set[Future[Result]] = set()

        def wait_until_running(most: int) -> None:
            while len(running) > most:
                for future in wait(running, _PULSE_SECONDS, FIRST_COMPLETED).done:
                    running.remove(future)
                    future.result()  # raises its error
                if self._pulse is not None:
                    self._pulse()

        for job in jobs:
            wait_until_running(self.size - 1)
            futures.append(self._pool.submit(job))
            running.add(futures[-1])
        wait_until_running(0)
        return [future.result() for future in futures]

    def _run_within_job(self, jobs: Sequence[Callable[[], Result]]) -> list[Result]:
        """Do the jobs that no free thread has begun: to wait for one could be to wait for ever."""
        offers = [None, *map(self._pool.submit, jobs[1:])][: len(jobs)]
        return [
            job() if offer is None or offer.cancel() else offer.result()
            for job, offer in zip(jobs, offers, strict=True)
        ]

    def take_turns(self, tasks: Sequence[Iterator[float]]) -> None:
        """Exhaust ``tasks`` step by step, so that no thread is idle while another has two left.

        A task yields the urgency of its next step. A free thread takes a task that has not begun,
        or else the most urgent; of equals, the first.
        """
        waiting, lock = [(-inf, i) for i in range(len(tasks))], threading.Lock()

        def work() -> None:
            urgency, i = None, 0
            while True:
                check_thread()
                with lock:
                    if urgency is not None:
                        heappush(waiting, (-urgency, i))
                    if not waiting:
                        return
                    _, i = heappop(waiting)
                urgency = next(tasks[i], None)

        self.run([work] * min(self.size, len(tasks)))

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """As `run`, for short jobs: a thread takes its next one without waking the caller."""
        jobs = [partial(function, item) for item in items]
        results: dict[int, Result] = {}

        def task(i: int) -> Iterator[float]:
            results[i] = jobs[i]()
            yield from ()

        self.take_turns([task(i) for i in range(len(jobs))])
        return [results[i] for i in range(len(jobs))]


def run_in_threads(
    jobs: Iterable[Callable[[], Result]],
    n_jobs: int | None,
    pulse: Callable[[], object] | None = None,
) -> list[Result]:
    """`Crew.run`, on threads that serve these jobs alone."""
    with Crew(n_jobs, pulse) as crew:
        return crew.run(jobs)


def run_in_turns(
    tasks: Sequence[Iterator[object]], n_jobs: int | None, report: Callable[[int], None]
) -> None:
    """Exhaust ``tasks``; the one that has made the fewest steps makes the next.

    The calling thread calls ``report`` now and then with the number of steps done.
    """
    done = [0] * len(tasks)

    def counted(i: int) -> Iterator[float]:
        for _ in tasks[i]:
            done[i] += 1
            yield -done[i]

    with Crew(n_jobs, lambda: report(sum(done))) as crew:
        crew.take_turns([counted(i) for i in range(len(tasks))])
