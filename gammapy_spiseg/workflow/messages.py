"""Notes and errors as lines for a terminal, in the command and in a survey's workers."""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

PACKAGE = "gammapy_spiseg"
# As the ``extra`` of a log record: it is a table, whose lines and spaces must stay.
LAID_OUT = {"laid_out": True}


def one_line(error: BaseException) -> str:
    """Describe an error in one line, saying so if it is not of a kind that bad input raises."""
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif isinstance(error, OSError | ValueError):
        text = str(error)
    elif isinstance(error, MemoryError):
        text = "out of memory; select fewer pointings, bands or sources"
    else:
        text = f"unexpected {type(error).__name__}: {error} (--verbose shows where)"
    return printable(text)


def printable(text: str) -> str:
    """One line without control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))


class _Notes(logging.Handler):
    """Prints each sentence once, however many bands repeat it."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        text = text if hasattr(record, "laid_out") else printable(text)
        if text not in self._said:
            self._said.add(text)
            if record.levelno >= logging.WARNING:
                print(f"Warning: {text}", file=sys.stderr, flush=True)
            else:
                print(text, flush=True)


@contextmanager
def show_notes(level: int) -> Iterator[None]:
    """Print this package's log from ``level`` up; other libraries' only at the debug level."""
    root, ours = logging.getLogger(), logging.getLogger(PACKAGE)
    verbose = level <= logging.DEBUG
    handler = _Notes()
    if not verbose:
        handler.addFilter(logging.Filter(PACKAGE))
    previous = ours.level, root.handlers
    ours.setLevel(level)
    root.handlers = [*(other for other in root.handlers if not isinstance(other, _Notes)), handler]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default" if verbose else "ignore")
            yield
    finally:
        ours.setLevel(previous[0])
        root.handlers = previous[1]


@contextmanager
def announce_compilation(say: Callable[[str], object]) -> Iterator[None]:
    """Explain the wait when numba finds no cached code."""
    from numba.core import event

    class Listener(event.Listener):
        said = False

        def on_start(self, event: object) -> None:
            if not self.said:
                say("Compiling the numerical core: half a minute or more, on the first run only.")
            self.said = True

        def on_end(self, event: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
