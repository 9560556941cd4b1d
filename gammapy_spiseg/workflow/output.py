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
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypedDict

from .._interrupts import hold_interrupts
from ..io.files.atomic import atomic_write
from ..io.files.paths import expand, make_folder

log = logging.getLogger(__name__)

MANIFEST = "manifest.json"
SUMMARY = "summary.ecsv"
TRANSIENTS = "transients.ecsv"
REPORT = "report.html"
FIELD = "field.fits"
CURVES = "lightcurves"
STAGING = ".spiseg-partial"
UNFINISHED = "unfinished_field{}.fits"
JOURNAL = f"{STAGING}/moves.json"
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
        self.path = expand(path)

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
        make_folder(self.path)
        try:
            if not os.access(self.path, os.W_OK):
                raise PermissionError(errno.EACCES, "cannot write the results here", str(self.path))
            with _locked(self.path, wait):
                self._finish_swap()
                shutil.rmtree(self.path / STAGING, ignore_errors=True)  # from a killed run
                for scratch in self.path.glob(".partial-*-" + UNFINISHED.format("*")):
                    scratch.unlink()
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
    def safeguard(self, write: Callable[[Path], object]) -> Iterator[Path]:
        """Save a fitted field at once with ``write``, and remove it only if the block succeeds.

        The fit may have taken hours, and nothing that befalls its maps or report should lose it.
        """
        names = (self.path / UNFINISHED.format(n or "") for n in itertools.count())
        path = next(name for name in names if not os.path.lexists(name))
        try:
            with hold_interrupts():
                write(path)
            yield path
        except BaseException:
            if path.exists():
                log.warning("The fitted field is saved as %s; FieldResult.read opens it.", path)
            raise
        path.unlink()

    def drop_unfinished(self) -> None:
        """Remove the fields that `safeguard` kept, once the same analysis has been completed."""
        for path in self.path.glob(UNFINISHED.format("*")):
            path.unlink()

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
            # With a journal, the moves could not be undone, and the next run needs these files.
            if not (self.path / JOURNAL).exists():
                shutil.rmtree(self.path / STAGING, ignore_errors=True)

    def _swap(self, new: Path, names: list[str]) -> None:
        """Move the old results out and the new ones in, or undo every move.

        The moves are first written to a journal, from which `_finish_swap` completes them after
        a kill. Until then, the summary is there only with all the rest.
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
        moves += [(new / name, self.path / name) for name in arrivals]
        planned = [[path.relative_to(self.path).as_posix() for path in move] for move in moves]
        with atomic_write(self.path / JOURNAL) as scratch:
            journal = {"spiseg_version": VERSION, "moves": planned}
            scratch.write_text(json.dumps(journal), encoding="utf-8")
        _move_all(moves, self.path / JOURNAL)
        for path, aside in kept:
            log.warning("%s is not as spiseg wrote it, and is kept as %s.", path, aside.name)
        for folder in {(self.path / name).parent for name in present} - {self.path}:
            with suppress(OSError):
                folder.rmdir()

    def _finish_swap(self) -> None:
        """Complete the moves of a run that was killed among them. Its new results are whole."""
        journal = self.path / JOURNAL
        if not journal.exists():
            return
        try:
            planned = json.loads(journal.read_text(encoding="utf-8"))["moves"]
            moves = [(Path(source), Path(target)) for source, target in planned]
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{journal}: damaged; its folder holds results of a killed run, so look through "
                "it, and then remove it"
            ) from None
        for source, target in moves:
            # A name that is moved out is filled again later, so only its target tells.
            moved_out = source.parts[:1] != (STAGING,) and os.path.lexists(self.path / target)
            if self._holds(source) and _is_inside(target) and not moved_out:
                place = self.path / target
                place.parent.mkdir(parents=True, exist_ok=True)
                if os.path.lexists(place):
                    place.rename(_free_name(place))
                (self.path / source).rename(place)
        journal.unlink()
        log.warning("%s: a run was killed while it saved; its results are now in place.", self.path)

    def _holds(self, name: Path) -> bool:
        """Whether this is a file inside the folder: a manifest is input, and may name any."""
        return _is_inside(name) and (self.path / name).is_file()


def _is_inside(name: Path) -> bool:
    return not name.anchor and ".." not in name.parts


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


def _move_all(moves: list[tuple[Path, Path]], journal: Path) -> None:
    """Make all the moves or none, and then remove their journal."""
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
            done.append((source, target))
    except OSError:
        for source, target in reversed(done):
            target.rename(source)
        journal.unlink()
        raise
    journal.unlink()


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
