import signal

import pytest

from gammapy_spiseg._interrupts import Interruption, hold_interrupts, terminate_as_interrupt


@pytest.fixture(params=[signal.default_int_handler, signal.SIG_IGN], ids=["terminal", "batch"])
def ctrl_c(request):
    before = signal.signal(signal.SIGINT, request.param)
    yield request.param
    signal.signal(signal.SIGINT, before)


def test_sigterm_is_held_back_like_ctrl_c_and_counts_once(ctrl_c):
    steps = []
    with terminate_as_interrupt():
        with Interruption() as stopped:
            with hold_interrupts():
                signal.raise_signal(signal.SIGTERM)
                steps.append("held")
            steps.append("not reached")
        signal.raise_signal(signal.SIGTERM)
        steps.append("saved")
    assert stopped and steps == ["held", "saved"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert signal.getsignal(signal.SIGINT) == ctrl_c


def test_ctrl_c_does_what_it_did(ctrl_c):
    with terminate_as_interrupt(), Interruption() as stopped:
        signal.raise_signal(signal.SIGINT)
    assert bool(stopped) == (ctrl_c != signal.SIG_IGN)


def test_a_programs_own_handler_is_left_alone():
    calls = []
    before = signal.signal(signal.SIGTERM, lambda *_: calls.append(1))
    try:
        with terminate_as_interrupt():
            signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert calls == [1]
