"""The official response, downloaded into a cache for the dates that need it."""

from __future__ import annotations

import logging
import os
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from ...instrument.official import VERSION_STARTS
from ..calibration.images import read_index
from ..files.atomic import atomic_write
from ..files.fitsfile import open_fits
from ..files.paths import expand
from .mirror import Mirror
from .retries import Absent, Failed, Unreachable

__all__ = ["fetch_response"]

log = logging.getLogger(__name__)

_FOLDER = "ic/spi/rsp"
# For each of `VERSION_STARTS`: with 19, 18, 17, 16 and 15 detectors.
_INDEXES = [f"spi_irf_grp_{number:04d}.fits" for number in (21, 22, 23, 24, 26)]
_MATRICES = [f"spi_rmf{region}_rsp_{number:04d}.fits" for number in (1, 2) for region in (1, 2, 3)]
_IMAGE = re.compile(r"spi_irf_rsp_[0-9]{4}\.fits(\.gz)?")


def cache_folder() -> Path:
    """``SPISEG_CACHE``, or the user's usual place for caches."""
    import pooch

    return expand(os.environ.get("SPISEG_CACHE") or pooch.os_cache("gammapy_spiseg")).absolute()


def fetch_response(ijd: ArrayLike, archive: str | os.PathLike[str] | None = None) -> list[Path]:
    """The index files of the response for these times, with all their members in the cache.

    An index is put in place last, so one that is there is complete, and needs no network.
    """
    folder = cache_folder() / _FOLDER
    versions = np.unique(np.searchsorted(VERSION_STARTS, ijd, side="right").clip(1) - 1)
    indexes = [folder / _INDEXES[version] for version in versions]
    for index in indexes:
        if index.is_file() and not read_index(index).missing:
            continue
        mirror = Mirror(archive)
        log.info(f"Downloading the official response {index.name} into {folder}")
        with atomic_write(index, overwrite=True) as pending:
            _download(mirror, index.name, pending)
            members = read_index(pending).members
            for member in members:
                if member.parent != folder or not _IMAGE.fullmatch(member.name):
                    raise ValueError(f"{mirror}: {index.name} lists the odd file {member.name!r}")
            quiet = None if log.isEnabledFor(logging.INFO) else True
            files = [*(folder / name for name in _MATRICES), *members]
            for path in tqdm(files, "Response", unit="file", leave=False, disable=quiet):
                if not path.is_file():
                    with atomic_write(path, overwrite=True) as scratch:
                        _download(mirror, path.name, scratch)
    return indexes


def _download(mirror: Mirror, name: str, target: Path) -> None:
    """Our readers know a gzipped file by its content, so it is kept under the plain name."""
    try:
        try:
            mirror.download(f"{_FOLDER}/{name}", target, _check)
        except Absent:
            mirror.download(f"{_FOLDER}/{name}.gz", target, _check)
    except Unreachable:
        raise
    except Failed as error:
        raise OSError(f"{mirror}: could not fetch {_FOLDER}/{name}: {error}") from error


def _check(path: Path) -> None:
    with open_fits(path) as hdus:
        if len(hdus) < 2:
            raise ValueError(f"{path}: truncated FITS file")
