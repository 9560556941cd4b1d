"""The built-in catalogue of hard X-ray sources; ``known_sources.csv`` says where it is from."""

from __future__ import annotations

import csv
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from .names import name_key

__all__ = ["KnownSource", "known_source", "known_sources"]


class KnownSource(NamedTuple):
    """A source, with its mean ``flux`` in 25-50 keV in mCrab, or None if that was not measured."""

    name: str
    ra: float
    dec: float
    photon_index: float
    flux: float | None
    aliases: tuple[str, ...]


@cache
def known_sources() -> tuple[KnownSource, ...]:
    """All the sources, by right ascension."""
    lines = (files(__package__) / "known_sources.csv").read_text(encoding="utf-8").splitlines()
    return tuple(
        KnownSource(
            row["name"],
            float(row["ra"]),
            float(row["dec"]),
            float(row["index"]),
            float(row["flux"]) if row["flux"] else None,
            tuple(filter(None, row["aliases"].split("|"))),
        )
        for row in csv.DictReader(line for line in lines if not line.startswith("#"))
    )


def known_source(name: str) -> KnownSource | None:
    """The source with this name or alias, whatever its case and spacing."""
    return _by_key().get(name_key(name))


@cache
def _by_key() -> dict[str, KnownSource]:
    sources = known_sources()
    return {name_key(name): each for each in sources for name in (*each.aliases, each.name)}
