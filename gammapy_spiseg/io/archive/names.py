"""The names of science windows and of their files, and finding them on a disk."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path

EVENTS, HOUSEKEEPING, ORBIT = "spi_oper.fits", "spi_science_hk.fits", "sc_orbit_param.fits"
FILES = (ORBIT, HOUSEKEEPING, EVENTS)  # the smallest first
# RRRRPPPPSSSF: revolution, pointing, subdivision, and 0 for a pointing, 1 slew, 2 engineering.
WINDOW_ID = re.compile(r"[0-9]{12}")

_FOLDER = re.compile(r"([0-9]{12})(\.[0-9]{3})?")
_REVOLUTION = re.compile(r"[0-9]{4}")
_ALL = range(10_000)


def archive_folder(window: str) -> str:
    """Where a window's consolidated files are, below the top of the archive."""
    if not WINDOW_ID.fullmatch(window):
        raise ValueError(f"{window!r:.40} is not the id of a science window")
    return f"scw/{window[:4]}/{window}.001"


def not_a_pointing(window: str) -> str:
    """What the id says that this window is instead of a pointing; empty for a pointing."""
    return {"0": "", "1": "a slew"}.get(window[-1], "an engineering window")


def find_file(folder: Path, name: str) -> Path | None:
    """A window's file, gzipped or not."""
    return next((path for path in (folder / f"{name}.gz", folder / name) if path.is_file()), None)


def window_folders(path: Path, revolutions: range = _ALL) -> dict[str, Path]:
    """The windows at or below ``path``, by id. Of several versions, the highest is taken."""
    found = sorted(_below(path, revolutions), key=_name)
    return {_name(folder)[:12]: folder for folder in found}


def holds_windows(path: Path) -> bool:
    """Whether this is a window's folder, a revolution's, ``scw``, or the top of the archive."""
    return next(_below(path, _ALL), None) is not None


def _below(path: Path, revolutions: range, depth: int = 3) -> Iterator[Path]:
    if not path.is_dir():
        return
    if _FOLDER.fullmatch(_name(path)):
        yield path
    elif depth:
        for child in path.iterdir():
            numbered = _FOLDER.fullmatch(child.name) or _REVOLUTION.fullmatch(child.name)
            if child.name == "scw" or (numbered and int(child.name[:4]) in revolutions):
                yield from _below(child, revolutions, depth - 1)


def _name(path: Path) -> str:
    """The name even of ".", and a link's own."""
    return os.path.basename(os.path.abspath(path))
