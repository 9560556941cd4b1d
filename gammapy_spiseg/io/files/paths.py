"""Users' paths, in which ``~`` and ``$VARIABLE`` are expanded as in Gammapy."""

from __future__ import annotations

import os
import re
from pathlib import Path

__all__ = ["expand", "make_folder"]


def expand(path: str | os.PathLike[str]) -> Path:
    """The path with ``~`` and variables filled in, unless only its literal spelling exists."""
    expanded = os.path.expanduser(os.path.expandvars(path))
    return Path(path if os.path.lexists(path) and not os.path.lexists(expanded) else expanded)


def make_folder(folder: Path) -> None:
    """Make a folder and its parents, but none that is named after an unset variable."""
    for part in (folder, *folder.parents):
        if re.fullmatch(r"\$[A-Za-z_]\w*|\$\{\w+\}", part.name) and not part.exists():
            raise FileNotFoundError(f"{folder}: the environment variable {part.name} is not set")
    folder.mkdir(parents=True, exist_ok=True)
