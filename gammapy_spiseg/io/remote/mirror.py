"""The archive's tree of files, on a server or on a disk."""

from __future__ import annotations

import os
import re
import shutil
import threading
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import requests

from ..._version import __version__
from ..files.paths import expand
from .addresses import address
from .retries import Absent, Failed, Patience, Transient, Unreachable, guard

__all__ = ["Mirror"]

_CHUNK = 1 << 16


class Mirror:
    """The top of the archive, which holds ``scw`` and ``ic``. Several threads may use it.

    ``folder`` is set if it is on a disk. Files are named by their paths below the top, which
    callers must have checked.
    """

    def __init__(self, location: str | os.PathLike[str] | None = None) -> None:
        self.location = str(address("archive", location)).rstrip("/") or "/"
        self.folder: Path | None = None
        if not re.match(r"https?://[^/]", self.location):
            self.folder = expand(self.location)
            if not self.folder.is_dir():
                raise FileNotFoundError(
                    f"{self.location}: the archive must be a folder, or an http or https address"
                )
        self.patience, self._own = Patience(self.location), threading.local()

    def __str__(self) -> str:
        return self.location if self.folder else self.patience.host

    def size(self, name: str) -> int | None:
        """A file's bytes on the server, or None if it does not say."""
        try:
            with self.patience(lambda: self._request("HEAD", name, 0)) as response:
                length = response.headers.get("Content-Length", "")
                return int(length) if length.isdecimal() else None
        except Unreachable:
            raise
        except Failed:
            return None

    def download(self, name: str, target: Path, check: Callable[[Path], object] = id) -> None:
        """Copy a FITS file, gzipped or not. A cut transfer goes on where it stopped.

        ``check`` may raise `ValueError` for a copy that is damaged, to have it fetched again.

        Raises
        ------
        Absent, Failed
            With the cause alone. Errors of the disk pass as they are.
        """
        if self.folder:
            if not (self.folder / name).is_file():
                raise Absent("no such file")
            shutil.copyfile(self.folder / name, target)
            check(target)
            return

        def attempt() -> None:
            with target.open("ab") as stream:
                self._transfer(name, stream)
            try:
                with target.open("rb") as stream:
                    if not stream.read(9).startswith((b"\x1f\x8b", b"SIMPLE  =")):
                        raise Transient("the server sent something that is not a FITS file")
                check(target)
            except (Transient, ValueError) as error:
                target.unlink()
                raise (
                    error if isinstance(error, Transient) else Transient("a damaged file")
                ) from None

        target.unlink(missing_ok=True)
        try:
            self.patience(attempt)
        except OSError as error:
            if error.errno is None or error.filename:
                raise
            raise OSError(error.errno, error.strerror, str(target)) from error

    def _request(self, method: str, name: str, start: int) -> requests.Response:
        if not hasattr(self._own, "session"):
            self._own.session = guard(requests.Session())
        headers = {"User-Agent": f"gammapy_spiseg/{__version__}", "Accept-Encoding": "identity"}
        if start:
            headers["Range"] = f"bytes={start}-"
        url = f"{self.location}/{name}"
        return self._own.session.request(method, url, headers=headers, stream=True)

    def _transfer(self, name: str, stream: BinaryIO) -> None:
        have = stream.tell()
        try:
            response = self._request("GET", name, have)
        except Transient:
            stream.truncate(0)  # the part that we have may be what the server objects to
            raise
        with response:
            span = response.headers.get("Content-Range", "")
            if not (response.status_code == 206 and span.startswith(f"bytes {have}-")):
                stream.truncate(0)
                if response.status_code != 200:
                    raise Transient(f"HTTP {response.status_code}")
            # As sent: some servers call a .gz file's own compression an encoding.
            for chunk in response.raw.stream(_CHUNK, decode_content=False):
                if self.patience.stop.is_set():
                    raise Failed("interrupted")
                stream.write(chunk)
