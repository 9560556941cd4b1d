"""Users' names and text: matching them, and keeping them as text in files."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable

__all__ = [
    "closest_names",
    "csv_text",
    "file_stems",
    "fits_text",
    "from_fits_text",
    "match_name",
    "name_key",
]

_DASHES = dict.fromkeys([*range(0x2010, 0x2016), 0x2212], "-")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_LONGEST_STEM = 100


def name_key(name: str) -> str:
    """A name without its case and spacing: "Cyg X-1", "cyg_x-1" and "CygX1" share one key.

    A hyphen after a digit is the sign of a declination or a latitude, and is kept.
    """
    text = unicodedata.normalize("NFKC", str(name)).translate(_DASHES).casefold()
    return re.sub(r"(?<=[a-z])-", "", re.sub(r"[\s_]+", "", text))


def closest_names(name: str, names: Iterable[str], n: int = 3) -> list[str]:
    """The ``n`` names most like ``name``, best first; names that contain it come first."""
    key = name_key(name)
    matcher = difflib.SequenceMatcher(b=key, autojunk=False)
    best: list[tuple[float, str]] = []
    for candidate in names:
        other = name_key(candidate)
        matcher.set_seq1(other)
        nested = min(len(key), len(other)) >= 3 and (key in other or other in key)
        # The quick ratio is an upper bound, which spares most of a long catalogue the slow one.
        if len(best) < n or matcher.quick_ratio() + nested > best[-1][0]:
            best.append((matcher.ratio() + nested, candidate))
            best = sorted(best, key=lambda pair: -pair[0])[:n]
    return [candidate for _, candidate in best]


def match_name(name: str, names: Iterable[str]) -> str:
    """The one of ``names`` that ``name`` means, whatever its case and spacing.

    Raises
    ------
    ValueError
        If there is none (the message gives the closest), or more than one.
    """
    known = [str(each) for each in names]
    if name in known:
        return str(name)
    key = name_key(name)
    found = [each for each in known if name_key(each) == key]
    if len(found) == 1:
        return found[0]
    if found:
        choices = " or ".join(map(repr, found))
        raise ValueError(f"source {name!r} could be {choices}; spell it exactly")
    if not known:
        raise ValueError(f"no source named {name!r}: there are no sources")
    closest = ", ".join(map(repr, closest_names(name, known)))
    raise ValueError(f"no source named {name!r}; the closest names are {closest}")


def file_stems(names: Iterable[str]) -> list[str]:
    """A safe file name, without suffix, for each of ``names``.

    Characters outside ``A-Za-z0-9+.-`` become ``_``, and so do leading dots, which would hide
    the file. Stems that clash, even only on a case-blind file system, get ``_2``, ``_3``...
    """
    plain = [_safe_stem(str(name)) for name in names]
    wanted = {stem.lower() for stem in plain}
    taken: set[str] = set()
    stems = []
    for base in plain:
        stem, number = base, 1
        # A numbered stem must not take the natural stem of a later name.
        while stem.lower() in taken or (number > 1 and stem.lower() in wanted):
            number += 1
            stem = f"{base}_{number}"
        taken.add(stem.lower())
        stems.append(stem)
    return stems


def _safe_stem(name: str) -> str:
    stem = re.sub(r"[^A-Za-z0-9+.-]", "_", name)[:_LONGEST_STEM]
    stem = re.sub(r"^\.+", lambda dots: "_" * len(dots[0]), stem)
    return f"_{stem}" if not stem or _WINDOWS_DEVICE.match(stem) else stem


def fits_text(text: str) -> str:
    """``text`` in printable ASCII, as FITS needs; `from_fits_text` undoes it."""
    escaped = str(text).encode("unicode_escape").decode("ascii")
    # FITS drops trailing blanks, and reads a trailing "&" as "continued on the next card".
    return re.sub(r"[ &]$", lambda last: f"\\x{ord(last[0]):02x}", escaped)


def from_fits_text(text: str) -> str:
    """The text that `fits_text` escaped. Text that it did not write is returned as it is."""
    try:
        return str(text).encode("ascii").decode("unicode_escape")
    except UnicodeError:
        return str(text)


def csv_text(text: str) -> str:
    """``text`` with a leading quote where a spreadsheet would run it as a formula."""
    text = str(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
