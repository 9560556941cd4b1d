"""Downloading and binning science windows, a few at a time, so that a kill loses only those."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import suppress
from enum import Enum, auto
from itertools import islice
from pathlib import Path

from tqdm.auto import tqdm

from ..io.archive.channels import FINE_EDGES
from ..io.archive.names import EVENTS, FILES, archive_folder, find_file
from ..io.archive.store import Entry, FetchedFolder
from ..io.archive.tables import Damaged, UnknownLayout, Unusable
from ..io.archive.window import NO_EVENTS, Window, read_window
from ..io.remote.mirror import Mirror
from ..io.remote.retries import Absent, Failed, Unreachable
from ..io.remote.search import Found
from .output import STAGING

log = logging.getLogger(__name__)

_BYTES_PER_SECOND = 15_000  # of good time: a window of 3300 s has about 50 MB
_SIZE_SAMPLES = 3
# If so many windows in a row come to nothing, the cause is not in them: stop downloading.
_MOST_IN_A_ROW = 12


class _Outcome(Enum):
    FETCHED = auto()
    DROPPED = auto()  # read, and found unusable
    ABSENT = auto()  # the archive lacks a file
    FAILED = auto()  # the archive may well have it


class Transfer:
    """Brings windows from a mirror into a folder.

    ``local`` has the windows' own folders if the mirror is on a disk; they are read in place.
    """

    def __init__(
        self, folder: FetchedFolder, mirror: Mirror, local: dict[str, Path], keep_raw: bool
    ) -> None:
        self.folder, self.mirror, self.local = folder, mirror, local
        self.keep_raw = keep_raw and not local

    def is_done(self, window: str) -> bool:
        """Whether there is nothing more to get of a window."""
        raw = self.folder.path / archive_folder(window)
        if self.keep_raw and not all(find_file(raw, name) for name in FILES):
            return False
        return self.folder.has(window) or self.folder.entries.get(window, Entry(0)).final

    def sizes(self, windows: Sequence[Found]) -> dict[str, int]:
        """Each window's bytes. On a server they are scaled from those of a few event files."""
        if self.local or not windows:
            files = {w.id: [find_file(self.local[w.id], name) for name in FILES] for w in windows}
            return {key: sum(f.stat().st_size for f in own if f) for key, own in files.items()}
        size = exposure = 0.0
        for window in windows[:: -(-len(windows) // _SIZE_SAMPLES)]:
            if length := self.mirror.size(f"{archive_folder(window.id)}/{EVENTS}.gz"):
                size, exposure = size + length, exposure + window.exposure
        rate = size / exposure if exposure else _BYTES_PER_SECOND
        return {window.id: round(rate * window.exposure) for window in windows}

    def run(self, windows: Sequence[str], connections: int, progress: bool | None) -> list[str]:
        """Fetch these windows of the folder's list; give those that are still to be fetched."""
        entries, left, in_a_row = self.folder.entries, set(windows), 0
        # Those that failed before come last, so that they cannot keep the others waiting.
        queue = iter(sorted(windows, key=lambda window: entries[window].reason != Entry.reason))
        any_fetched = any(map(self.folder.has, entries))
        hidden = None if progress is None else not progress
        self.folder.save()
        try:
            with (
                tqdm(total=len(windows), desc="Fetching", unit="window", disable=hidden) as bar,
                ThreadPoolExecutor(connections) as pool,
            ):
                running = {pool.submit(self._fetch, w): w for w in islice(queue, connections)}
                try:
                    while running:
                        future = wait(running, return_when=FIRST_COMPLETED).done.pop()
                        window, (outcome, reason) = running.pop(future), future.result()
                        self._record(window, outcome, reason)
                        bar.update()
                        if outcome is not _Outcome.FAILED:
                            left.remove(window)
                        if outcome is _Outcome.FETCHED:
                            any_fetched, in_a_row = True, 0
                        elif outcome is not _Outcome.ABSENT:
                            in_a_row += outcome is _Outcome.FAILED or not any_fetched
                        if in_a_row < _MOST_IN_A_ROW:
                            running |= {pool.submit(self._fetch, w): w for w in islice(queue, 1)}
                finally:
                    self.mirror.patience.stop.set()
        finally:
            shutil.rmtree(self.folder.path / STAGING, ignore_errors=True)
            with suppress(OSError):  # only reasons would be lost, and the first error matters more
                self.folder.save()
        return sorted(left)

    def _record(self, window: str, outcome: _Outcome, reason: str) -> None:
        entry = self.folder.entries[window]
        entry.reason, entry.final = reason, outcome is _Outcome.DROPPED
        if reason:
            with tqdm.external_write_mode():
                log.warning(f"{window} is {'dropped' if entry.final else 'missing'}: {reason}")
        if entry.final:
            self.folder.save()

    def _fetch(self, window: str) -> tuple[_Outcome, str]:
        try:
            if self.local:
                binned = read_window(window, self.local[window], FINE_EDGES)
            else:
                binned = self._download_and_bin(window)
        except Unreachable:
            raise
        except Absent as error:
            return _Outcome.ABSENT, str(error)
        except (Failed, Damaged) as error:
            return _Outcome.FAILED, str(error)
        except UnknownLayout as error:
            return _Outcome.FAILED, f"{error.path.name}: {error.cause}"
        except Unusable as error:
            # A local copy may be completed later, and costs nothing to read again.
            return _Outcome.ABSENT if self.local else _Outcome.DROPPED, str(error)
        self.folder.write(binned)
        return _Outcome.FETCHED, ""

    def _download_and_bin(self, window: str) -> Window:
        scratch = self.folder.path / STAGING / window
        scratch.mkdir(parents=True, exist_ok=True)
        try:
            with suppress(Damaged):  # perhaps on the way
                return self._attempt(window, scratch)
            return self._attempt(window, scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _attempt(self, window: str, scratch: Path) -> Window:
        for name in FILES:
            try:
                self.mirror.download(f"{archive_folder(window)}/{name}.gz", scratch / f"{name}.gz")
            except Absent:
                raise Absent(NO_EVENTS if name == EVENTS else f"no {name} in the archive") from None
            except Unreachable:
                raise
            except Failed as error:
                raise Failed(f"{name}.gz: {error}") from error
        try:
            binned = read_window(window, scratch, FINE_EDGES)
        except (Unusable, UnknownLayout) as error:
            if not isinstance(error, Damaged):
                self._keep(window, scratch)
            raise
        self._keep(window, scratch)
        return binned

    def _keep(self, window: str, scratch: Path) -> None:
        if self.keep_raw:
            home = self.folder.path / archive_folder(window)
            home.mkdir(parents=True, exist_ok=True)
            for name in FILES:
                if not find_file(home, name):
                    (scratch / f"{name}.gz").replace(home / f"{name}.gz")
