"""What a task's results depend on: its settings, the content of its files, and our version."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from ..._version import __version__
from ...datasets.storage import is_dataset_file
from ...io.calibration.read import SUBFOLDERS
from ...io.files.yamlfile import read_yaml
from ...io.observations import observation_files
from ..output import file_digest
from .config import Task


class Fingerprinter:
    """Gives tasks their fingerprints, reading each file once.

    Content counts, not paths or dates, so a survey can be moved or its files copied again.
    """

    def __init__(self) -> None:
        self._digest, self._files = cache(file_digest), cache(_files)

    def __call__(self, task: Task) -> str:
        settings = task.settings
        record = {key: self._plain(key, value) for key, value in settings if key != "n_jobs"}
        # A saved dataset brings its own response and background, unless these are given.
        given = sorted(settings.model_fields_set & {"response", "background_pattern"})
        text = json.dumps([__version__, task.field, record, given], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    def _plain(self, key: str, value: object) -> object:
        if isinstance(value, dict):
            return {name: self._plain(key, item) for name, item in value.items()}
        paths = value if isinstance(value, list) else [value]
        if key in ("observation", "empty_field") and paths:
            # Together, as loose members make up an observation only between them.
            return [self._digest(file) for file in self._files(key, *paths)]
        if isinstance(value, list):
            return [self._plain(key, item) for item in value]
        if isinstance(value, Path):
            return [(file.name, self._digest(file)) for file in self._files(key, value)]
        return value


def _files(key: str, *paths: Path) -> list[Path]:
    """The files that are read for a setting."""
    if key in ("observation", "empty_field"):
        own = [path for path in paths if is_dataset_file(path)]
        groups = [path for path in paths if path not in own]
        return own + observation_files(groups)
    (path,) = paths
    if key == "response":
        folders = [path / name for name in SUBFOLDERS] if path.is_dir() else [path.parent]
        found = {path, *(file for folder in folders for file in folder.glob("spi_*"))}
    elif key == "catalog" and path.suffix.lower() in (".yaml", ".yml"):
        found = {path, *(path.parent / name for name in _named_files(read_yaml(path)))}
    else:
        found = set(path.iterdir()) if path.is_dir() else {path}
    return sorted(file for file in found if file.is_file())


def _named_files(data: object) -> Iterator[str]:
    """The templates that Gammapy's models refer to."""
    if isinstance(data, dict):
        yield from [data["filename"]] if isinstance(data.get("filename"), str) else []
        data = list(data.values())
    for item in data if isinstance(data, list) else []:
        yield from _named_files(item)
