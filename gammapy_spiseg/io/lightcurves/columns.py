"""Which column is which, and which band to take."""

from __future__ import annotations

import itertools
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import astropy.units as u
import numpy as np

from ...data.energy import to_kev
from .sheet import Sheet, column_key

__all__ = [
    "Band",
    "BandChoice",
    "choose_band",
    "find_bands",
    "find_roles",
    "kind_of_name",
    "listed",
    "pair_errors",
]

# A band as users name it: by its label, its index or its two edges. None is the default band.
BandChoice: TypeAlias = str | int | Sequence[float] | u.Quantity | None

ROLES = (
    *("time", "time_min", "time_max", "width", "half_width"),
    *("rate", "rate_err", "flag", "source", "band"),
)

_CLOCK = r"(?:time|t|mjd|ijd|[bh]?jd|date|datetime|timestamp|utc|isot?|epoch)"
_QUALIFIER = r"(?:_(?:mjd|ijd|jd|utc?|tt|tdb|isot?|obs|time|d|days?|s|sec|\d[\d.]*))*"
_ERROR = r"(?:e|err|errs|errors?|unc|uncert|uncertainty|uncertainties|sig|sigma|std|stat_?err)"


def _either_order(word: str) -> str:
    return rf"(?:{_CLOCK}_?(?:bin_)?(?:{word})|(?:bin_?)?(?:{word})(?:_?{_CLOCK})?){_QUALIFIER}"


# Each role's patterns, best first.
_PATTERNS = {
    "time_min": [_either_order("start|begin|beg|from"), rf"{_CLOCK}_?(?:min|lo|low){_QUALIFIER}"],
    "time_max": [_either_order("stop|end|to"), rf"{_CLOCK}_?(?:max|hi|high){_QUALIFIER}"],
    "time": [
        "time",
        rf"(?:(?:time|t|date)_?)?(?:mjd|ijd|[bh]?jd){_QUALIFIER}",
        r"(?:modified_)?julian_(?:date|day)",
        _either_order("mid|middle|cent(?:er|re)s?|ref"),
        # A bare date tells neither the time of day, nor whether it is a start or a middle.
        rf"(?:obs_?)?(?!date(?!time)){_CLOCK}{_QUALIFIER}",
        rf"(?:obs_?)?date{_QUALIFIER}",
    ],
    "width": [rf"(?:timedel|time_bin_size|bin_?size|(?:bin_?)?width|duration|dt){_QUALIFIER}"],
    "half_width": [rf"xax_e|half_?(?:bin_?)?widths?{_QUALIFIER}|{_CLOCK}_?{_ERROR}|e_{_CLOCK}"],
    "flag": ["data_flag", "quality"],
    "source": ["(?:source|src|object|target)(?:_?name)?", "name"],
    "band": ["(?:energy_?)?band|energy(?:_range)?|filter", "instrument"],
}
# Rates, best first. Any other column counts as one if a column is named as its error.
_RATES = (
    r"net_rate",
    r"(?:count_?|cnt_?|src_|source_)?rates?\d*",
    r"(?:photon_?)?flux",
    r"intensity|cps|cts_s|counts?_s|mcrab|counts?|value|y|(?:rate|flux)_.*|.*_(?:rate|flux)",
    r"dnde|e2dnde|eflux",
)
_NOT_RATES = re.compile(
    r"(?:hr|hardness|colou?r|index|ra|dec|b(?:ack|kg|g|rate)(?:v|ground)?|stat|sys|ref)(?:\d|_|$)"
)
_SIDES = {"upper": "p|u|up|upper|hi|high|plus|pos", "lower": "n|l|m|lo|low|lower|down|minus|neg"}
_NONE = (None, "")
_RANGE = re.compile(r"(\d+(?:\.\d+)?)\s*(?:-|\u2013|_|to)\s*(\d+(?:\.\d+)?)")
_BAT_SURVEY_EDGES = (14, 20, 24, 35, 50, 75, 100, 150, 195)


@dataclass(frozen=True)
class Band:
    """A rate and its error: two columns of a sheet, or one element of each."""

    sheet: Sheet
    rate: int
    error: int
    label: str
    element: int | None = None
    is_total: bool = False

    def take(self, values: np.ndarray) -> np.ndarray:
        """This band's part of a column."""
        if values.ndim == 1:
            return values
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return flat[:, min(self.element or 0, flat.shape[1] - 1)]


def kind_of_name(name: str) -> str | None:
    """Whether a column's name is that of a "time", a "rate" or an "error"."""
    key = column_key(name)
    times = _PATTERNS["time"] + _PATTERNS["time_min"] + _PATTERNS["time_max"]
    if any(re.fullmatch(pattern, key) for pattern in times):
        return "time"
    if re.search(rf"(?:^|_){_ERROR}(?:_|$)", key):
        return "error"
    return "rate" if _rank(key) < len(_RATES) else None


def pair_errors(sheet: Sheet, columns: Mapping[str, str | int] | None) -> None:
    """Give each upper error with a lower one the name of a plain error, unless that exists."""
    chosen = {_named(sheet, role, own) for role, own in (columns or {}).items() if own not in _NONE}
    found: dict[str, dict[str, int]] = {side: {} for side in _SIDES}
    for (side, word), (i, key) in itertools.product(_SIDES.items(), enumerate(sheet.keys)):
        signed = "pos|plus" if side == "upper" else "neg|minus"
        pattern = (
            rf"(.*?)_?(?:(?!(?<=[a-z])e(?!rr)){_ERROR}_?(?:{word})|(?:{word})_?(?:err|error|unc)|{signed})"
            rf"|{_ERROR}_(.+)_(?:{word})"
        )
        # Journals write E_Flux for the upper error, and e_Flux for the lower.
        is_journal = sheet.names[i].startswith("E_" if side == "upper" else "e_")
        if i not in chosen and (match := re.fullmatch(r"e_(.+)" if is_journal else pattern, key)):
            found[side].setdefault(match[match.lastindex or 0], i)
    for stem in found["upper"].keys() & found["lower"].keys():
        upper, lower, name = found["upper"][stem], found["lower"][stem], f"{stem}_err".lstrip("_")
        if upper != lower and name not in sheet.keys:
            sheet.units[upper], sheet.lower[upper] = sheet.unit(upper), lower
            sheet.names[upper], sheet.names[lower] = name, f"lower error of {stem}"


def find_roles(sheet: Sheet, columns: Mapping[str, str | int] | None) -> dict[str, int]:
    """The column of each role: the user's choice, else by its name. Rates are left to bands."""
    columns = columns or {}
    chosen = {role: _named(sheet, role, own) for role, own in columns.items() if own not in _NONE}
    guess = set(_PATTERNS) - set(columns)
    if chosen.keys() & {"time", "time_min", "time_max"}:
        guess -= {"time"} if "time_min" in chosen else {"time", "time_min", "time_max"}
    if chosen.keys() & {"width", "half_width"}:
        guess -= {"width", "half_width", "time_max"}
    found = {}
    for role in guess:
        matches = (
            i
            for pattern in _PATTERNS[role]
            for i, key in enumerate(sheet.keys)
            if re.fullmatch(pattern, key) and i not in chosen.values()
        )
        if (column := next(matches, None)) is not None:
            found[role] = column
    return found | chosen


def _named(sheet: Sheet, role: str, name: str | int) -> int:
    if role not in ROLES:
        raise ValueError(f"columns: unknown role {role!r}; the roles are {', '.join(ROLES)}")
    if name in sheet.names:
        return sheet.names.index(str(name))
    column = name if isinstance(name, numbers.Integral) else sheet.find(column_key(str(name)))
    if column is None and (counted := re.fullmatch(r"col(\d+)", str(name))):
        column = int(counted[1]) - 1
    if column is None or not 0 <= int(column) < len(sheet.names):
        raise ValueError(f"{sheet.where}: no column {name!r}; it has {listed(sheet.names)}")
    return int(column)


def find_bands(sheet: Sheet) -> list[Band]:
    """Every rate of the sheet that has an error, the likeliest first."""
    keys, roles = sheet.keys, sheet.roles
    taken = {column for role, column in roles.items() if role != "rate"}
    free = [i for i in range(len(keys)) if i not in taken]
    if "rate" in roles:
        rates = [roles["rate"]]
    elif "norm" in keys and not {"flux", "dnde"} & set(keys):
        rates = [keys.index("norm")]
    else:
        rates = [i for i in free if not _NOT_RATES.match(keys[i])]
        rates = [i for i in rates if kind_of_name(sheet.names[i]) not in ("time", "error")]
        rates.sort(key=lambda i: _rank(keys[i]))
    errors = [roles.get("rate_err", _error_of(i, keys, free, rates)) for i in rates]
    pairs = [(rate, error) for rate, error in zip(rates, errors, strict=True) if error is not None]
    if "rate_err" in roles and "rate" not in roles:
        pairs = [pair for pair in pairs[:1] if _rank(keys[pair[0]]) < len(_RATES)]
    if not pairs:
        named = [sheet.names[i] for i in rates if "rate" in roles or _rank(keys[i]) < len(_RATES)]
        lacking = f"no errors for {named[0]!r}" if named else "no rate with errors"
        raise ValueError(
            f"{sheet.where}: {lacking} among its columns ({listed(sheet.names)}); if there are "
            "some, name them with the columns option (time, rate, rate_err)"
        )
    if "rate" not in roles and {"flux", "flux_ls"} <= set(keys):
        # Our own tables: these two are no further bands, but stand beside the flux.
        pairs = [pair for pair in pairs if keys[pair[0]] not in ("flux_ls", "flux_sum")]
    return [band for rate, error in pairs for band in _bands_of(sheet, rate, error, len(pairs))]


def _rank(key: str) -> int:
    return next((i for i, name in enumerate(_RATES) if re.fullmatch(name, key)), len(_RATES))


def _error_of(rate: int, keys: list[str], free: list[int], rates: list[int]) -> int | None:
    """The column named as the error of ``rate``, or a bare "error" that can be no other's."""
    name = re.escape(keys[rate])
    own = [rf"{name}_?{_ERROR}|(?:{_ERROR}|d|delta)_?{name}"]
    if part := re.fullmatch(r"(rates?|flux)_?(.+)", keys[rate]):
        own.append(rf"(?:{part[1]}_?)?{_ERROR}_?{re.escape(part[2])}")
    others = [i for i in free if i != rate]
    # Where names repeat, the error is the first one after its rate.
    others.sort(key=lambda i: i < rate)
    for pattern in own:
        for i in others:
            if re.fullmatch(pattern, keys[i]):
                return i

    bare = [i for i in others if re.fullmatch(rf"(?:1_?)?{_ERROR}(?:_bar|_1_?sigma)?", keys[i])]
    total = [i for i in bare if not keys[i].startswith("stat")] or bare
    known = [i for i in rates if _rank(keys[i]) < len(_RATES)]
    if rate + 1 in total and (rate in known or not known or len(total) > 1):
        return rate + 1
    if total and (rates == [rate] or known[:1] == [rate]) and total[0] - 1 not in known:
        return total[0]
    both = [i for i in others if keys[i] == "err_rate"]
    return both[0] if both and keys[rate] == "net_rate" else None


def _bands_of(sheet: Sheet, rate: int, error: int, n_pairs: int) -> list[Band]:
    """One band for a plain column, and one for each element of a vector."""
    if (size := sheet.size(rate)) is None:
        label = _sheet_band(sheet) if n_pairs == 1 else None
        return [Band(sheet, rate, error, label or sheet.names[rate])]
    labels, total = _energy_labels(sheet), None
    if size == len(_BAT_SURVEY_EDGES) and "BAT" in (sheet.instrument or ""):
        edges = _BAT_SURVEY_EDGES
        pairs = [*itertools.pairwise(edges), (edges[0], edges[-1])]
        labels, total = [f"{low}-{high} keV" for low, high in pairs], size - 1
    if len(labels) != size:
        labels = [f"{sheet.names[rate]}[{i}]" for i in range(size)]
    return [Band(sheet, rate, error, labels[i], i, i == total) for i in range(size)]


def _energy_labels(sheet: Sheet) -> list[str]:
    """The energy ranges in the first row's e_min and e_max columns."""
    low, high = sheet.find("e_min", "energy_min"), sheet.find("e_max", "energy_max")
    if low is None or high is None or not len(sheet.numbers(low)):
        return []
    edges = [np.ravel(sheet.numbers(column)[0]) for column in (low, high)]
    unit = sheet.unit(low) or "keV"
    return [f"{a:g}-{b:g} {unit}" for a, b in zip(*edges, strict=False)]


def _sheet_band(sheet: Sheet) -> str | None:
    low, high = sheet.number("E_MIN"), sheet.number("E_MAX")
    stated = None if low is None or high is None else f"{low:g}-{high:g} "
    stated = stated and stated + (sheet.word("EUNIT") or "keV")
    return sheet.word("BAND") or next(iter(_energy_labels(sheet)), stated)


def choose_band(bands: list[Band], wanted: BandChoice) -> list[Band]:
    """The band that the user asked for, else the total, else the first, from each sheet."""
    labels = list(dict.fromkeys(band.label for band in bands))
    if wanted is None:
        found = [band.label for band in bands if band.is_total][:1] or labels[:1]
    elif isinstance(wanted, numbers.Integral):
        found = labels[int(wanted) :][:1]
    else:
        found = [label for label in labels if _is_band(label, wanted)]
    if len(found) != 1:
        raise ValueError(f"{bands[0].sheet.where}: band {wanted} is not one of {listed(labels)}")
    return [band for band in bands if band.label == found[0]]


def _is_band(label: str, wanted: BandChoice) -> bool:
    if isinstance(wanted, str) and column_key(wanted) == column_key(label) and "[" not in label:
        return True
    own = _kev(label)
    if isinstance(wanted, str):
        asked = _kev(wanted)
    else:
        try:
            asked = np.array([to_kev(edge) for edge in wanted])  # type: ignore[union-attr]
        except (TypeError, ValueError):
            return False
    if own is None or asked is None or asked.shape != (2,):
        return isinstance(wanted, str) and wanted == label
    return bool(np.allclose(own, asked, rtol=0.02))


def _kev(label: str) -> np.ndarray | None:
    if not (edges := _RANGE.search(label)):
        return None
    unit = re.search(r"[MGT]eV", label)
    return to_kev(u.Quantity([float(edges[1]), float(edges[2])], unit[0] if unit else "keV"))


def listed(names: list[str]) -> str:
    """The first few names, for a message."""
    shown = ", ".join(repr(name[:40]) for name in names[:20])
    return shown + (", ..." if len(names) > 20 else "")
