"""Finding the members of OSA observation groups, from a group file or by their content."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ..files.fitsfile import read_headers
from ..files.paths import expand
from .tables import MemberTable

__all__ = ["Members", "Paths", "find_members"]

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

POINTING = "SPI.-OBS.-PNT"
GTI = "SPI.-OBS.-GTI"
DEAD_TIME = "SPI.-OBS.-DTI"
COUNTS = "SPI.-OBS.-DSP"
ENERGY = "SPI.-EBDS-SET"
MODEL = "SPI.-BMOD-DSP"
TRACER = "SPI.-BVAR-MOD"
_GROUP = "GNRL-OBSG-GRP"

REQUIRED = {
    POINTING: "pointing.fits",
    GTI: "gti.fits",
    DEAD_TIME: "dead_time.fits",
    COUNTS: "evts_det_spec.fits",
}
_FITS_NAME = re.compile(r"[^.].*\.f(its?|ts)(\.gz)?", re.IGNORECASE)


@dataclass
class Members:
    """The files of one observation.

    Attributes
    ----------
    origin : Path
        The group file, or the folder of loose members.
    files : dict
        The file that holds each kind of HDU; for ``ENERGY`` and ``TRACER`` there may be none.
    models : list of Path
        The components of OSA's background model.
    indexes : list of Path
        Group and index files that were followed.
    notes : list of str
    """

    origin: Path
    files: dict[str, Path] = field(default_factory=dict)
    models: list[Path] = field(default_factory=list)
    indexes: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def find_members(paths: Paths) -> list[Members]:
    """The observations that ``paths`` stand for: group files, folders, or loose members."""
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not given:
        raise ValueError("no observation was given")
    found: list[Members] = []
    loose: dict[Path, list[str]] = {}
    for name in given:
        path = expand(name)
        path = _existing(path) or path
        if path.is_dir():
            found += _from_folder(path)
        elif _GROUP in (kinds := list(_kinds(path))):
            found.append(_from_group(path))
        elif kinds:
            loose[path] = kinds
        else:
            raise ValueError(f"{path}: not an OSA observation group of SPI, nor a member of one")
    return found + _from_loose_files(loose) if loose else found


def _existing(path: Path) -> Path | None:
    """The file as named, or as it is after being gzipped or unzipped."""
    other = str(path)[:-3] if path.suffix == ".gz" else f"{path}.gz"
    return next((each for each in (path, Path(other)) if each.exists()), None)


def _kinds(path: Path) -> Iterator[str]:
    for header in read_headers(path):
        name = header.get("EXTNAME")
        if name == "GROUPING" and header.get("GRPNAME") == _GROUP:
            yield _GROUP
        elif name in (*REQUIRED, ENERGY, MODEL):
            yield name
        elif name == TRACER and "GEDSAT" in f"{header.get('TPLNAME')} {path.name}".upper():
            yield TRACER


def _scan(folder: Path, skip: Iterable[Path] = ()) -> tuple[dict[Path, list[str]], list[str]]:
    """What each FITS file in a folder holds, and the errors of those that cannot be read."""
    known = {path.resolve() for path in skip}
    contents: dict[Path, list[str]] = {}
    errors = []
    for path in sorted(folder.iterdir()) if folder.is_dir() else ():
        twin = path.suffix == ".gz" and path.with_suffix("").exists()
        if _FITS_NAME.fullmatch(path.name) and not twin and path.resolve() not in known:
            try:
                contents[path] = list(_kinds(path))
            except (OSError, ValueError) as error:
                errors.append(str(error))
    return contents, errors


def _from_folder(folder: Path) -> list[Members]:
    contents, errors = _scan(folder)
    groups = [path for path, kinds in contents.items() if _GROUP in kinds]
    # The other instruments' groups (og_ibis.fits) have the same GRPNAME.
    own = [path for path in groups if COUNTS in dict(_listed(path))] or groups[:1]
    if len(own) > 1:
        names = " and ".join(path.name for path in own[:2])
        raise ValueError(f"{folder}: holds several groups, {names}; name the one to read")
    if own:
        return [_from_group(own[0])]
    if not _holds_members(contents):
        below, more_errors = _scan(folder / "spi")
        contents, errors = contents | below, errors + more_errors
    if _holds_members(contents):
        return [_from_contents(folder, contents, errors)]
    if nested := sorted({path.parent for path in folder.glob("*/og_spi.fits*")}):
        return [members for each in nested for members in _from_folder(each)]
    if errors:
        raise ValueError(errors[0])
    raise FileNotFoundError(f"{folder}: holds no OSA observation group (og_spi.fits) or members")


def _holds_members(contents: dict[Path, list[str]]) -> bool:
    return any(kind in REQUIRED for kinds in contents.values() for kind in kinds)


def _from_loose_files(contents: dict[Path, list[str]]) -> list[Members]:
    """One observation if no member comes twice, else one for each folder."""
    required = [kind for kinds in contents.values() for kind in kinds if kind in REQUIRED]
    parts = [contents]
    if len(required) > len(set(required)):
        folders = dict.fromkeys(path.parent for path in contents)
        parts = [{p: k for p, k in contents.items() if p.parent == folder} for folder in folders]
    found = []
    for part in parts:
        folder = next(iter(part)).parent
        named = set(itertools.chain(*part.values()))
        errors: list[str] = []
        if not named >= set(REQUIRED):
            # What was not named may lie beside what was.
            beside, errors = _scan(folder, skip=part)
            part = part | {p: [k for k in kinds if k not in named] for p, kinds in beside.items()}
        found.append(_from_contents(folder, part, errors))
    return found


def _from_contents(folder: Path, contents: dict[Path, list[str]], errors: list[str]) -> Members:
    members = Members(folder, notes=[f"{error}; it was not used" for error in errors])
    for kind in (*REQUIRED, ENERGY, TRACER, MODEL):
        files = [path for path, kinds in contents.items() if kind in kinds]
        if len(files) > 1:
            clash = f"{folder}: both {files[0].name} and {files[1].name} hold {kind}"
            if kind not in (TRACER, MODEL):
                raise ValueError(f"{clash}; name the files to read")
            members.notes.append(f"{clash}; neither was used")
        elif files and kind == MODEL:
            members.models = files
        elif files:
            members.files[kind] = files[0]
        elif kind in REQUIRED and errors:
            raise ValueError(errors[0])
        elif kind in REQUIRED:
            raise FileNotFoundError(f"{folder}: no file holds {kind} (usually {REQUIRED[kind]})")
    return members


def _listed(index: Path) -> list[tuple[str, Path]]:
    """The HDU name and the file of each member of a grouping table."""
    table = MemberTable.read(index, "GROUPING")
    names, places = (table.texts(f"MEMBER_{part}").tolist() for part in ("NAME", "LOCATION"))
    return [(name, _locate(index, place)) for name, place in zip(names, places, strict=True)]


def _locate(index: Path, location: str) -> Path:
    """A member's file. Groups get copied, so it is also sought beside the group."""
    if not location:
        return index
    stated = index.parent / location.removeprefix("file://")
    places = (stated, index.parent / "spi" / stated.name, index.parent / stated.name)
    return next(filter(None, map(_existing, places)), stated)


def _from_group(group: Path) -> Members:
    members = Members(group, indexes=[group])
    listed = _listed(group)
    for kind in (*REQUIRED, ENERGY):
        files = list(dict.fromkeys(path for name, path in listed if name == kind))
        if len(files) > 1:
            raise ValueError(f"{group}: lists {kind} twice, in {files[0].name} and {files[1].name}")
        if files and files[0].is_file():
            members.files[kind] = files[0]
        elif files and kind in REQUIRED:
            raise FileNotFoundError(f"{files[0]}: no such file, but {group.name} lists it")
        elif files:
            members.notes.append(f"{files[0]}: no such file, but {group.name} lists it")
        elif kind in REQUIRED:
            raise ValueError(
                f"{group}: lists no {kind} ({REQUIRED[kind]}); "
                "run OSA's spi_science_analysis with run_pointing=yes run_binning=yes"
            )
    members.models = [path for name, path in listed if name == MODEL]
    for index in (path for name, path in listed if name == "GROUPING" and path != group):
        try:
            if any(h.get("GRPNAME") == f"{MODEL}-IDX" for h in read_headers(index)):
                members.models += [path for name, path in _listed(index) if name == MODEL]
                members.indexes.append(index)
        except (OSError, ValueError) as error:
            members.notes.append(f"{error}; it was not used")
    members.models = list(dict.fromkeys(members.models))
    # OSA leaves the tracer beside the group without listing it.
    known = [*members.indexes, *members.files.values(), *members.models]
    beside = _scan(group.parent, known)[0] | _scan(group.parent / "spi", known)[0]
    if tracers := [path for path, kinds in beside.items() if TRACER in kinds]:
        members.files[TRACER] = tracers[0]
    return members
