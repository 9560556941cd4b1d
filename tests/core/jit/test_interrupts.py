import ctypes
import os
import signal
import threading
import time
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core import event
from numba.core.caching import NullCache

from gammapy_spiseg._interrupts import Interruption, hold_interrupts, release_interrupts
from gammapy_spiseg.core._jit.interrupts import InterruptibleDispatcher
from gammapy_spiseg.core._jit.kernels import compiled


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


def test_ctrl_c_inside_a_call_back_from_c_still_stops_the_compiler():
    """LLVM hands over machine code in such a call, where ctypes would swallow the exception."""
    press = ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))

    class Pressing(event.Listener):
        def on_start(self, event):
            press()

        def on_end(self, event):
            pass

    double = compiled(lambda x: 2 * x)
    double._cache, double._entries = NullCache(), None
    with pytest.raises(KeyboardInterrupt), event.install_listener("numba:compile", Pressing()):
        double(3)
    assert not double.signatures
    assert double(3) == 6


@pytest.mark.parametrize(
    ("discard", "is_released", "finishes", "arrives"),
    [(False, False, True, True), (True, True, True, False), (False, True, False, True)],
)
def test_a_held_block_finishes_first(discard, is_released, finishes, arrives):
    finished = False
    with Interruption() as interruption, hold_interrupts(discard=discard):
        signal.raise_signal(signal.SIGINT)
        if is_released:
            release_interrupts()
        finished = True
    assert (finished, bool(interruption)) == (finishes, arrives)


def test_a_release_does_not_break_an_outer_hold():
    finished = False
    with Interruption() as interruption, hold_interrupts():
        with hold_interrupts():
            signal.raise_signal(signal.SIGINT)
            release_interrupts()
        finished = True
    assert finished and interruption


def test_only_ctrl_c_is_caught():
    with pytest.raises(ZeroDivisionError), Interruption() as interruption:
        _ = 1 / 0
    assert not interruption
