"""Numba's compiler, with a cache on disk that is neither stale nor damaged.

Numba's own cache renews a function when its own file changes, but not when a callee's does, whose
machine code it holds too. Ours is stamped with a hash of its file and of all that this imports.
Each entry is one file that begins with its checksum, so there is no index to damage, or for
processes to race on. A process waits for a function that another is compiling.
"""

from __future__ import annotations

import logging
import os
import pickle
import re
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, cached_property, partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core import event, types
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from ..._garbage import without_collection
from ..._stack import with_stack_room
from .interrupts import InterruptibleDispatcher, StopCompiling
from .linking import EntryCompiler, callee, overloads_as_callees

__all__ = ["cached_njit"]

log = logging.getLogger(__name__)

# The package imports its own modules in this form alone: dots, a module, and names.
_IMPORT = re.compile(r"^ *from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
# As in Numba's file names. Other versions of Python may share the folder, and keep their entries.
_PYTHON = "py{}{}".format(*sys.version_info)
# The longest compilation takes 15 s, so a process that has had this long is taken to be stopped.
_PATIENCE_SECONDS = 120.0
_POLL_SECONDS = 0.05


def cached_njit(**options: object) -> Callable[[Callable[..., object]], Any]:
    """As ``numba.njit(cache=True)``, which fails at import if it can write to no folder."""

    def decorate(function: Callable[..., object]) -> object:
        if numba.config.DISABLE_JIT:
            return function
        compiled = numba.njit(**options, no_cfunc_wrapper=True, pipeline_class=EntryCompiler)(
            function
        )
        compiled.__class__ = _Function
        try:
            compiled._cache = own = _Cache(function)
        except RuntimeError:
            # Not the temporary folder: others can write there, and the cache holds code.
            _warn_once()
        else:
            stamp = _stamp(Path(function.__code__.co_filename))
            entries = _Entries(Path(own.cache_path), own._impl.filename_base, stamp)
            compiled._entries = own._cache_file = entries
        return compiled

    return decorate


class _Function(InterruptibleDispatcher):
    """An entry point for Python. Compiled code calls its `callee` instead."""

    _entries: _Entries | None = None

    @cached_property
    def _callee(self) -> CPUDispatcher:
        return callee(self.py_func, self.targetoptions)

    @property
    def _numba_type_(self) -> types.Dispatcher:
        return types.Dispatcher(self._callee)

    @property
    def is_unsaved(self) -> bool:
        """Whether there is a cache on disk, and it has no code of this function."""
        return self._entries is not None and self._entries.is_empty()

    def compile(self, signature: object) -> object:
        """Load or compile the code for one signature."""
        stop = StopCompiling()
        with ExitStack() as stack:
            stack.enter_context(global_compiler_lock)
            if self._entries is not None and self.is_unsaved:
                stack.enter_context(self._entries.turn(stop.check))
            stack.enter_context(event.install_listener("numba:run_pass", stop))
            stack.enter_context(without_collection())
            stack.enter_context(overloads_as_callees())
            return with_stack_room(partial(super().compile, signature))


class _Cache(FunctionCache):
    def load_overload(self, signature: object, context: object) -> object:
        """As Numba's own, which first spends 0.25 s importing all that only compiling needs."""
        rtsys.initialize(context)
        return self._load_overload(signature, context)


class _Entries:
    """One function's machine code for each signature, in place of Numba's `IndexDataCacheFile`."""

    def __init__(self, folder: Path, name: str, stamp: str) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def _path(self, key: object) -> Path:
        return self._folder / f"{self._name}.{self._stamp}.{_digest([repr(key).encode()])}.nbc"

    def is_empty(self) -> bool:
        """Whether no signature has an entry."""
        with suppress(OSError):
            start = f"{self._name}.{self._stamp}."
            return not any(name.startswith(start) for name in os.listdir(self._folder))
        return True

    @contextmanager
    def turn(self, check: Callable[[], None]) -> Iterator[None]:
        """Wait, calling ``check``, until no other process compiles this function; then bar them."""
        with ExitStack() as stack:
            # Without locks, as on Windows, each process compiles for itself.
            with suppress(OSError, ImportError):
                import fcntl

                path = self._folder / f"{self._name}.lock"
                lock = stack.enter_context(path.open("ab"))
                deadline = time.monotonic() + _PATIENCE_SECONDS
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        stack.callback(_remove, path)
                        break
                    check()
                    time.sleep(_POLL_SECONDS)
            yield

    def load(self, key: object) -> object:
        """None if the entry is missing or damaged; Numba then compiles, and saves it anew."""
        with suppress(OSError):
            checksum, _, content = self._path(key).read_bytes().partition(b"\n")
            if checksum == _digest([content]).encode():
                saved_key, code = pickle.loads(content)
                return code if saved_key == key else None
        return None

    def save(self, key: object, code: object) -> None:
        """Write an entry atomically, and delete those of its module's other versions."""
        content, path = dumps((key, code)), self._path(key)
        scratch = path.with_suffix(f".{uuid.uuid4().hex[:8]}.nbc")
        try:
            module = self._name.partition(".")[0]
            for other in self._folder.glob(f"{module}.*.{_PYTHON}*.nb[ci]"):
                if self._stamp not in other.name:
                    other.unlink(missing_ok=True)
            scratch.write_bytes(_digest([content]).encode() + b"\n" + content)
            os.replace(scratch, path)
        except OSError:
            _warn_once()
            _remove(scratch)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@cache
def _stamp(module: Path) -> str:
    """A hash of Numba's version, a module's source, and all that it imports from the package."""
    paths = [module]
    for path in paths:
        paths += [other for other in _source(path)[1] if other not in paths]
    return _digest([numba.__version__.encode(), *(_source(path)[0] for path in paths)])


@cache
def _source(module: Path) -> tuple[bytes, list[Path]]:
    """A module's text, and the files of the package that it imports."""
    text, imported = module.read_bytes(), []
    for dots, dotted, names in _IMPORT.findall(text.decode()):
        base = module.parents[len(dots) - 1].joinpath(*dotted.split("."))
        # An imported name may be a module itself.
        for name in ("__init__", *re.findall(r"\w+", names)):
            imported.append(base / f"{name}.py")
        imported.append(base.with_name(f"{base.name}.py"))
    return text, [path for path in imported if path.is_file()]


def _digest(parts: Iterable[bytes]) -> str:
    return sha256(b"\0".join(parts)).hexdigest()[:16]


@cache
def _warn_once() -> None:
    log.warning(
        "compiled code cannot be saved beside the package or in the home folder, so every run "
        "compiles anew; set NUMBA_CACHE_DIR to a folder that you can write to"
    )
