"""A binary table of plain arrays, handed to astropy as the bytes of a file.

Astropy builds the objects of every column three times on the way to a file, 20 ms for a light
curve, and a crowded field has hundreds of those. An HDU that it has read is written as it is.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from astropy.io import fits

__all__ = ["plain_hdu"]

_BLOCK = 2880  # bytes, to which FITS pads a header and its data
_FORMS = {"f8": "D", "f4": "E", "i8": "K", "i4": "J", "i2": "I", "b1": "L"}


def plain_hdu(
    name: str, columns: Mapping[str, np.ndarray], units: Mapping[str, str]
) -> fits.BinTableHDU:
    """The same as `astropy.io.fits.table_to_hdu` gives for numbers, flags and ASCII text.

    ``columns`` have a row for each element of their first axis, and ``units`` are in FITS's form.
    """
    cards, stored = [], {}
    for n, (key, values) in enumerate(columns.items(), 1):
        shape = values.shape[:0:-1]
        if values.dtype.kind == "U":
            stored[key] = values.astype(f"S{max(values.itemsize // 4, 1)}")
            letter, shape = "A", (stored[key].itemsize, *shape)
        elif (letter := _FORMS[values.dtype.str[1:]]) == "L":
            stored[key] = np.where(values, b"T", b"F")
        else:
            stored[key] = values.astype(values.dtype.newbyteorder(">"))
        size = math.prod(shape)
        form = letter if size == 1 and letter != "A" else f"{size}{letter}"
        cards += [_card(f"TTYPE{n}", key), _card(f"TFORM{n}", form)]
        if key in units:
            cards.append(_card(f"TUNIT{n}", units[key]))
        if values.ndim > 1:
            cards.append(_card(f"TDIM{n}", f"({','.join(map(str, shape))})"))
    layout = [(key, values.dtype, values.shape[1:]) for key, values in stored.items()]
    rows = np.zeros(len(next(iter(stored.values()))), layout)
    for key, values in stored.items():
        rows[key] = values
    first = [
        _card("XTENSION", "BINTABLE", "binary table extension"),
        _card("BITPIX", 8, "array data type"),
        _card("NAXIS", 2, "number of array dimensions"),
        _card("NAXIS1", rows.itemsize, "length of dimension 1"),
        _card("NAXIS2", len(rows), "length of dimension 2"),
        _card("PCOUNT", 0, "number of group parameters"),
        _card("GCOUNT", 1, "number of groups"),
        _card("TFIELDS", len(stored), "number of table fields"),
    ]
    header = "".join([*first, *cards, _card("EXTNAME", name, "extension name"), "END"]).encode()
    header += b" " * (-len(header) % _BLOCK)
    return fits.BinTableHDU.fromstring(header + rows.tobytes() + bytes(-rows.nbytes % _BLOCK))


@lru_cache(maxsize=1000)
def _card(keyword: str, value: str | int, comment: str = "") -> str:
    return fits.Card(keyword, value, comment).image
