import pytest

from gammapy_spiseg._stack import with_stack_room

resource = pytest.importorskip("resource")


def test_results_and_errors_pass_through():
    assert with_stack_room(lambda: 7) == 7
    with pytest.raises(ZeroDivisionError):
        with_stack_room(lambda: 1 / 0)


def test_no_depth_takes_fresh_memory_for_each_call():
    n_calls = 5000

    def leaf():
        pass

    def descend(depth):
        for _ in range(n_calls):
            leaf()
        return descend(depth - 1) if depth else None

    # These frames pass the edge of a usual block twice; at each, every call would touch a new page.
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    with_stack_room(lambda: descend(400))
    assert resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before < n_calls / 2
