"""Room for Python's frames in work that goes deep, such as imports and compiling."""

from collections.abc import Callable
from typing import TypeVar

__all__ = ["with_stack_room"]

Result = TypeVar("Result")

_WORDS = 2**16  # 0.5 MB, which holds some 2,000 frames


def with_stack_room(work: Callable[[], Result]) -> Result:
    """The result of ``work``, whose calls do not each wait for the operating system.

    CPython keeps frames in blocks of 16 kB, and gives a block back as soon as it is empty. A loop
    at a block's edge then maps and unmaps memory for every call: 50,000 times in a short run. This
    function claims a large frame, for which CPython takes a block of twice the size.
    """
    return work()


with_stack_room.__code__ = with_stack_room.__code__.replace(co_stacksize=_WORDS)
