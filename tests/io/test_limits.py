"""Each stated limit, at its real value: the refusal comes before the input is loaded."""

import tracemalloc

import pytest
from helpers.limits import CASES, oversized

from gammapy_spiseg.data.limits import LIMITS

MEMORY = 50e6  # bytes; loading any of these inputs takes several times as much


@pytest.mark.parametrize(("kind", "make"), CASES, ids=[kind for kind, _ in CASES])
def test_the_refusal_comes_first(tmp_path, kind, make):
    read = oversized(kind, make, tmp_path)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"input.* {kind}, above the limit"):
            read()
        assert tracemalloc.get_traced_memory()[1] < MEMORY
    finally:
        tracemalloc.stop()


def test_every_limit_is_tried():
    assert {kind for kind, _ in CASES} >= set(LIMITS)
