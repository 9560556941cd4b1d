import io
import queue
import sys
import threading

import pytest

from gammapy_spiseg import _progress
from gammapy_spiseg._progress import clock, progress_bar


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = queue.Queue()

    def isatty(self):
        return True

    def write(self, text):
        self.written.put(text)
        return super().write(text)

    def wait_for(self, words):
        while words not in self.written.get(timeout=30):
            pass


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(_progress, "_TICK_SECONDS", 0.01)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0.05)


def test_the_clock_gives_way_to_a_bar_that_moves_though_nothing_is_reported(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with clock(None):
        terminal.wait_for("Working: ")
        with progress_bar(None, "Stage"):
            for _ in range(3):
                terminal.wait_for("Stage")
            assert "Working" not in terminal.getvalue().split("Stage", 2)[2]
        terminal.wait_for("Working: ")
    assert terminal.getvalue().split("\r")[-2].isspace()
    assert "spiseg-clock" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize(("stream", "wanted"), [(Terminal, False), (io.StringIO, True)])
def test_no_clock_runs_in_a_log_or_unwanted(monkeypatch, stream, wanted):
    monkeypatch.setattr(sys, "stderr", stream())
    with clock(wanted):
        pass
    assert not sys.stderr.getvalue()
