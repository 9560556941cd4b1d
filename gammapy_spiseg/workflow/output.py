"""A folder of results, which are put in place together and recorded in a manifest."""

from __future__ import annotations

import errno
import hashlib
import itertools
import json
import logging
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypedDict

from .._interrupts import hold_interrupts

log = logging.getLogger(__name__)

MANIFEST = "manifest.json"
SUMMARY = "summary.ecsv"
REPORT = "report.html"
FIELD = "field.fits"
CURVES = "lightcurves"
STAGING = ".spiseg-partial"
VERSION = 1


class _Entry(TypedDict):
    size: int
    sha256: str


class _Manifest(TypedDict, total=False):
    files: dict[str, _Entry]
    kind: str
    fingerprint: str


def file_digest(path: Path) -> str:
    """SHA-256 of a file's content."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


class OutputFolder:
    """A folder whose results are replaced as a whole, leaving the user's own files alone.

    A file is ours if the manifest lists it with its present checksum.

    Parameters
    ----------
    path : path-like
        The folder; it need not exist.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def manifest(self) -> _Manifest:
        """The manifest, or an empty one if there is none that we wrote."""
        path = self.path / MANIFEST
        try:
            found = json.loads(path.read_text(encoding="utf-8"))
            version = int(found["spiseg_version"])
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return {}
        if version > VERSION:
            raise ValueError(f"{path}: written by a newer gammapy_spiseg; upgrade to use it")
        files = found.get("files")
        valid = isinstance(files, dict) and all(isinstance(v, dict) for v in files.values())
        return found if valid else {}

    def is_complete(self, fingerprint: str) -> bool:
        """Whether every file of a result with this fingerprint is here, at its full size."""
        manifest = self.manifest()
        return manifest.get("fingerprint") == fingerprint and all(
            (self.path / name).is_file() and (self.path / name).stat().st_size == entry.get("size")
            for name, entry in manifest["files"].items()
        )

    def refuse_results(self, remedy: str = "pass --overwrite, or another --out") -> None:
        """Raise `FileExistsError` if the folder holds results."""
        found = [self.path / name for name in (SUMMARY, REPORT, *self.manifest().get("files", ()))]
        found += (self.path / CURVES).glob("*.fits")
        if any(map(os.path.lexists, found)):
            raise FileExistsError(f"{self.path}: already holds results; {remedy}")

    @contextmanager
    def claim(self, *, wait: bool = False) -> Iterator[None]:
        """Make the folder and keep other runs out of it. One left empty is removed again."""
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"{self.path}: is a file, not a folder for the results")
        made = [p for p in (self.path, *self.path.parents) if not p.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            if not os.access(self.path, os.W_OK):
                raise PermissionError(errno.EACCES, "cannot write the results here", str(self.path))
            with _locked(self.path, wait):
                shutil.rmtree(self.path / STAGING, ignore_errors=True)  # from a killed run
                yield
        finally:
            # Runs that wait are a survey's tasks, whose siblings may need the parent folders.
            for folder in made[:1] if wait else made:
                with suppress(OSError):
                    folder.rmdir()

    def tidy(self) -> None:
        """Remove what a killed run left unfinished, unless another is at work here."""
        if (self.path / STAGING).exists():
            with suppress(OSError), self.claim():
                pass

    @contextmanager
    def replace(self, **record: str | float) -> Iterator[Path]:
        """Give a scratch folder, whose files replace the results if the block succeeds.

        Use it inside `claim`. ``record`` goes into the manifest.
        """
        new = self.path / STAGING / "new"
        try:
            new.mkdir(parents=True)
            yield new
            paths = sorted(path for path in new.rglob("*") if path.is_file())
            files = {path.relative_to(new).as_posix(): _seal(path) for path in paths}
            manifest = {"spiseg_version": VERSION, **record, "files": files}
            (new / MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")
            _seal(new / MANIFEST)
            with hold_interrupts(discard=True):
                self._swap(new, list(files))
        except OSError as error:
            if error.errno is None or not str(error.filename or new).startswith(str(new)):
                raise
            raise OSError(error.errno, error.strerror, str(self.path)) from error
        finally:
            shutil.rmtree(self.path / STAGING, ignore_errors=True)

    def _swap(self, new: Path, names: list[str]) -> None:
        """Move the old results out and the new ones in, or undo every move.

        Whenever the process is killed, the manifest on disk lists all our files, and the
        summary is there only with all the rest.
        """
        old = self.manifest().get("files")
        present = {Path(name).as_posix() for name in old or () if self._holds(Path(name))}
        present.update(name for name in [*names, MANIFEST] if os.path.lexists(self.path / name))
        moves, kept = [], []
        order = sorted(present, key=lambda name: (name == MANIFEST, name != SUMMARY, name))
        for number, name in enumerate(order):
            path = self.path / name
            if old is not None and (name == MANIFEST or _matches(path, old.get(name))):
                moves.append((path, new.with_name(f"old-{number}")))
            else:
                kept.append((path, _free_name(path)))
                moves.append(kept[-1])
        arrivals = [MANIFEST, *sorted(names, key=lambda name: name == SUMMARY)]
        _move_all(moves + [(new / name, self.path / name) for name in arrivals])
        for path, aside in kept:
            log.warning("%s is not as spiseg wrote it, and is kept as %s.", path, aside.name)
        for folder in {(self.path / name).parent for name in present} - {self.path}:
            with suppress(OSError):
                folder.rmdir()

    def _holds(self, name: Path) -> bool:
        """Whether this is a file inside the folder: a manifest is input, and may name any."""
        return not name.is_absolute() and ".." not in name.parts and (self.path / name).is_file()


def _seal(path: Path) -> _Entry:
    """Flush a file to the disk, where a lack of space may show only now, and describe it."""
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())
    return {"size": path.stat().st_size, "sha256": file_digest(path)}


def _matches(path: Path, entry: _Entry | None) -> bool:
    return entry is not None and path.is_file() and file_digest(path) == entry.get("sha256")


def _free_name(path: Path) -> Path:
    names = (path.with_name(f"{path.name}.kept{n or ''}") for n in itertools.count())
    return next(name for name in names if not os.path.lexists(name))


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
            done.append((source, target))
    except OSError:
        for source, target in reversed(done):
            target.rename(source)
        raise


@contextmanager
def _locked(folder: Path, wait: bool) -> Iterator[None]:
    """Lock the folder itself: no lock file is left, and a killed process lets go."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise FileExistsError(f"{folder}: another spiseg run is writing here") from None
        except OSError:
            log.debug("%s: this file system has no locks.", folder)
        yield
    finally:
        os.close(handle)
