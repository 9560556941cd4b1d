"""Sparing Python's garbage collector the objects that are made to last."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

__all__ = ["without_collection"]


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the collector. Imports and compiling spend a tenth of their time in it, for nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if not gc.get_freeze_count():
                # This makes all objects old at once; to age, each would be examined twice.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
