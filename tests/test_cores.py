import os
import signal
import threading
from functools import partial
from itertools import count

import numpy as np
import pytest

from gammapy_spiseg._cores import Crew, run_in_threads, run_in_turns
from gammapy_spiseg.core._jit.kernels import aligned_empty


def endless(each_time=lambda: None):
    while True:
        aligned_empty(8)
        each_time()


@pytest.mark.parametrize("n_jobs", [1, 2, 5])
def test_results_are_in_the_order_of_the_jobs(n_jobs):
    jobs = (partial(np.sum, np.arange(n)) for n in (10**6, 3, 10**5, 4))
    assert run_in_threads(jobs, n_jobs) == [n * (n - 1) // 2 for n in (10**6, 3, 10**5, 4)]


def test_a_jobs_error_is_raised():
    with pytest.raises(ZeroDivisionError):
        run_in_threads([lambda: 1, lambda: 1 / 0, lambda: 2, lambda: 3], 2)


def test_an_error_ends_a_job_that_would_never_end():
    with pytest.raises(ZeroDivisionError):
        run_in_threads([endless, lambda: 1 / 0], 2)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_callers_thread_pulses_while_a_job_runs(n_jobs):
    pulsed, threads = threading.Event(), set()

    def pulse():
        threads.add(threading.current_thread())
        pulsed.set()

    assert run_in_threads([partial(pulsed.wait, 30)], n_jobs, pulse) == [True]
    assert threads == {threading.current_thread()}


def test_ctrl_c_ends_a_job_that_would_never_end():
    started = threading.Event()

    def jobs():
        yield partial(endless, started.set)
        started.wait()
        os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        run_in_threads(jobs(), 2)


@pytest.mark.parametrize("n_jobs", [1, 2, 5])
def test_every_task_is_exhausted_in_its_own_order(n_jobs):
    lengths, reports = (30, 0, 7), []
    taken = [[] for _ in lengths]
    tasks = [map(own.append, range(n)) for own, n in zip(taken, lengths, strict=True)]
    run_in_turns(tasks, n_jobs, reports.append)
    assert taken == [list(range(n)) for n in lengths]
    assert reports == sorted(reports)
    assert reports[-1] == sum(lengths)


def test_tasks_take_turns():
    taken = []
    run_in_turns([map(taken.append, word) for word in ("aaa", "b", "cc")], 1, lambda _: None)
    assert "".join(taken) == "abcaca"


def test_an_error_or_ctrl_c_ends_tasks_that_would_never_end():
    with pytest.raises(ZeroDivisionError):
        run_in_turns([count(), (1 / n for n in (2, 1, 0)), count()], 2, lambda _: None)
    with pytest.raises(KeyboardInterrupt):
        run_in_turns([count(), count()], 2, lambda _: os.kill(os.getpid(), signal.SIGINT))


@pytest.mark.parametrize("n_jobs", [1, 2, 5])
@pytest.mark.parametrize("n_items", [0, 1, 40])
def test_a_crew_maps_as_the_builtin_does(n_jobs, n_items):
    with Crew(n_jobs) as crew:
        assert crew.map(str, iter(range(n_items))) == list(map(str, range(n_items)))


def test_a_crew_keeps_its_threads():
    together = threading.Barrier(2)

    def name(_):
        together.wait(30)
        return threading.current_thread()

    with Crew(2) as crew:
        first, second = (set(crew.map(name, "ab")) for _ in range(2))
    assert first == second and len(first) == 2
    assert not any(thread.is_alive() for thread in first)


def test_the_most_urgent_task_goes_first():
    taken = []

    def task(name, urgencies):
        for urgency in urgencies:
            yield urgency
            taken.append(name)

    Crew(1).take_turns([task("a", [2, 1]), task("b", [4, 3, 2, 1]), task("c", [9, 0])])
    assert "".join(taken) == "cbbababc"


def test_a_free_thread_takes_over_the_tasks_of_a_busy_one():
    others_done, left = threading.Event(), [3, 3]

    def slow():
        assert others_done.wait(30)
        yield 0

    def quick(i):
        while left[i]:
            yield left[i]
            left[i] -= 1
        if not any(left):
            others_done.set()

    with Crew(2) as crew:
        crew.take_turns([quick(0), slow(), quick(1)])
    assert left == [0, 0]


@pytest.mark.parametrize("n_jobs", [1, 2, 5])
@pytest.mark.parametrize("pulse", [None, lambda: None])
def test_jobs_that_fill_all_threads_can_share_out_their_own(n_jobs, pulse):
    def products(a):
        return crew.map(lambda b: crew.map(lambda c: a * b * c, range(b)), range(4))

    with Crew(n_jobs, pulse) as crew:
        found = crew.map(products, range(9))
    assert found == [[[a * b * c for c in range(b)] for b in range(4)] for a in range(9)]


def test_a_free_thread_helps_with_a_jobs_own_jobs_and_the_caller_alone_pulses():
    together, pulsing = threading.Barrier(2), set()
    with Crew(2, lambda: pulsing.add(threading.current_thread())) as crew:
        (places,) = crew.run([lambda: crew.map(together.wait, [30, 30])])
    assert sorted(places) == [0, 1]
    assert pulsing == {threading.current_thread()}


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_in_a_jobs_own_jobs_is_raised_from_either_thread(failing):
    together = threading.Barrier(2)

    def job(i):
        together.wait(30)
        return 1 / (i - failing)

    with pytest.raises(ZeroDivisionError), Crew(2) as crew:
        crew.run([lambda: crew.run([partial(job, 0), partial(job, 1)])])


def test_ctrl_c_ends_a_jobs_own_jobs_that_would_never_end():
    together = threading.Barrier(2, partial(os.kill, os.getpid(), signal.SIGINT))

    def job(_):
        together.wait(30)
        endless()

    with pytest.raises(KeyboardInterrupt), Crew(2) as crew:
        crew.run([lambda: crew.map(job, range(2))])
