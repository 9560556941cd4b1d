import os
import signal
import threading
import time
from typing import NamedTuple

import numba
import numpy as np
import pytest

from gammapy_spiseg._interrupts import Interruption, hold_interrupts
from gammapy_spiseg.core._jit.interrupts import InterruptibleDispatcher


class Result(NamedTuple):
    values: np.ndarray


@numba.njit(nogil=True)
def wait_for(flags):
    """Raise the first flag, and run until someone raises the second."""
    while not flags[1]:
        flags[0] = True
        values = np.random.random(100)
    return Result(values)


wait_for.__class__ = InterruptibleDispatcher


def interrupt(flags):
    while not flags[0]:
        time.sleep(0.001)
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(0.05)
    flags[1] = True


def test_ctrl_c_in_compiled_code_comes_after_its_result():
    """Numba alone crashes on this."""
    flags, handler = np.zeros(2, bool), signal.getsignal(signal.SIGINT)
    threading.Thread(target=interrupt, args=(flags,), daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        wait_for(flags)
    assert flags[1]
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(
    ("options", "finishes", "arrives"),
    [({}, True, True), ({"discard": True}, True, False), ({"unless": lambda: True}, False, True)],
)
def test_a_held_block_finishes_first(options, finishes, arrives):
    finished = False
    with Interruption() as interruption, hold_interrupts(**options):
        signal.raise_signal(signal.SIGINT)
        finished = True
    assert (finished, bool(interruption)) == (finishes, arrives)


def test_only_ctrl_c_is_caught():
    with pytest.raises(ZeroDivisionError), Interruption() as interruption:
        _ = 1 / 0
    assert not interruption
