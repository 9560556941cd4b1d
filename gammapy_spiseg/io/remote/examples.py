"""The real files of the manual's examples, from the public repositories that hold them."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path
from urllib.parse import quote

import requests
from tqdm.auto import tqdm

from ..files.paths import expand
from .addresses import address
from .retries import Failed, Patience, Transient, Unreachable, guard

__all__ = ["fetch_examples"]

log = logging.getLogger(__name__)


def registry() -> Iterator[tuple[str, str, str]]:
    """Each file's name, SHA-256, and place as "owner/repository/commit/path"."""
    for line in (files(__package__) / "examples.txt").read_text(encoding="utf-8").splitlines():
        if not line.startswith("#"):
            name, digest, origin = line.split()
            yield name, digest, origin


def fetch_examples(
    folder: str | os.PathLike[str] = "data", *, only: str = "", origin: str | None = None
) -> list[Path]:
    """Download the real files that the manual's examples read, about 6 MB.

    Each is checked against its SHA-256. One that is there already is not fetched again, and
    one that differs is never replaced.

    Parameters
    ----------
    folder : path-like, optional
        Default is ``data``, where the examples look.
    only : str, optional
        Take just the files whose names begin so, such as ``"spi/crab_0044"``.
    origin : str, optional
        Stands in for ``https://raw.githubusercontent.com``. Default is ``SPISEG_EXAMPLES``.

    Returns
    -------
    list of `~pathlib.Path`
    """
    import pooch

    top, url = expand(folder), str(address("examples", origin)).rstrip("/")
    if not (wanted := [entry for entry in registry() if entry[0].startswith(only)]):
        kinds = ", ".join(sorted({name.split("/")[0] for name, *_ in registry()}))
        raise ValueError(f"no example's name begins with {only!r}; they begin with {kinds}")
    for name, digest, _ in wanted:
        if (top / name).exists() and pooch.file_hash(top / name) != digest:
            raise FileExistsError(f"{top / name}: is not the example file; move it away first")
    store = pooch.create(
        top,
        f"{url}/",
        registry={name: digest for name, digest, _ in wanted},
        urls={name: f"{url}/{quote(place)}" for name, _, place in wanted},
    )
    patience, session = Patience(url), guard(requests.Session())

    def download(url: str, scratch: str, _store: object) -> None:
        Path(scratch).write_bytes(session.get(url).content)

    def fetch(name: str) -> None:
        try:
            store.fetch(name, downloader=download)
        except ValueError as error:
            raise Transient("its checksum is wrong") from error

    chatter, quiet = pooch.get_logger(), None if log.isEnabledFor(logging.INFO) else True
    was_disabled, chatter.disabled = chatter.disabled, True
    try:
        for name, *_ in tqdm(wanted, "Examples", unit="file", delay=2, leave=False, disable=quiet):
            patience(partial(fetch, name))
    except Unreachable:
        raise
    except Failed as error:
        raise OSError(f"{patience.host}: could not fetch {name}: {error}") from error
    finally:
        chatter.disabled = was_disabled
    log.info(f"{len(wanted)} example file(s) are in {top}. They belong to the missions' teams.")
    return [top / name for name, *_ in wanted]
