"""Writing files whole or not at all."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .paths import expand, make_folder

__all__ = ["atomic_write"]


@contextmanager
def atomic_write(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Give a scratch path beside ``path``, and move it into place if the block succeeds.

    The scratch name ends like ``path``, so writers that go by the suffix still work.

    Parameters
    ----------
    path : path-like
        The file to make. Missing folders are created.
    overwrite : bool, optional
        Replace an existing file. Default is False, which raises `FileExistsError`.
    """
    target = expand(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target}: is a folder, not a file")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target}: already exists; ask to overwrite it, or use another name")
    make_folder(target.parent)
    scratch = target.with_name(f".partial-{uuid.uuid4().hex[:12]}-{target.name[-100:]}")
    try:
        yield scratch
        with scratch.open("rb+") as stream:
            os.fsync(stream.fileno())
        scratch.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(scratch)):
            raise
        # Name the file that the user asked for, not the scratch one.
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        scratch.unlink(missing_ok=True)
