"""Numba's compiler, with its cache on disk wherever there is a place for one."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numba

from .interrupts import InterruptibleDispatcher

__all__ = ["cached_njit"]

log = logging.getLogger(__name__)


def cached_njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """As ``numba.njit(cache=True)``, which fails at import if it can write to no folder."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            # Not the temporary folder: others can write there, and the cache holds code.
            _warn_once()
            compiled = numba.njit(**options)(function)
        if not numba.config.DISABLE_JIT:
            compiled.__class__ = InterruptibleDispatcher
        return compiled

    return decorate


@cache
def _warn_once() -> None:
    log.warning(
        "compiled code cannot be saved beside the package or in the home folder, so every run "
        "compiles anew; set NUMBA_CACHE_DIR to a folder that you can write to"
    )
