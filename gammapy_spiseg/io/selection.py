"""Users' selections of pointings, whose lists of ids may be files."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from ..data.selection import check_selection
from .files.text import read_text

__all__ = ["read_selection"]

# A text that ends so is a file even if there is none: a mistyped name must not pass as an id.
_LIST_NAME = re.compile(r"[^\n]*\.(lst|txt|dat|csv|list)")


def read_selection(options: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options of `~gammapy_spiseg.data.selection.select`, and read its files of ids."""
    read = dict(options)
    for option, value in options.items():
        if isinstance(value, Iterator):
            read[option] = list(value)
        elif option in ("include", "exclude") and _is_file(value):
            read[option] = re.sub("#.*", "", read_text(value)).splitlines()
    check_selection(**read)
    return read


def _is_file(value: object) -> bool:
    if isinstance(value, str):
        return bool(_LIST_NAME.fullmatch(value)) or os.path.isfile(value)
    return isinstance(value, os.PathLike)
