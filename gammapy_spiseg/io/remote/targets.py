"""From what a user calls a source to its position."""

from __future__ import annotations

import re
from contextlib import nullcontext

from astropy.coordinates import SkyCoord, name_resolve

from ...data.known_sources import known_source, known_sources
from ...data.names import closest_names
from ..archive.store import Target
from ..catalog.columns import parse_position
from .addresses import address

__all__ = ["resolve"]


def resolve(target: str | SkyCoord, resolver: str | None = None) -> Target:
    """A position, a name in the built-in catalogue, or else one that CDS's Sesame knows."""
    if isinstance(target, SkyCoord) and target.size == 1:
        icrs = target.icrs.reshape(())
        return Target("", float(icrs.ra.deg), float(icrs.dec.deg))
    if not isinstance(target, str) or not (name := " ".join(target.split())):
        raise ValueError("the target must be a name, a text with RA and Dec, or one SkyCoord")
    if source := known_source(name):
        return Target(source.name, source.ra, source.dec)
    try:
        return Target("", *map(float, parse_position(name)))
    except ValueError:
        if not re.search("[A-Za-z]", name):
            raise
    url = address("resolver", resolver)
    try:
        with name_resolve.sesame_url.set([url]) if url else nullcontext():
            position = name_resolve.get_icrs_coordinates(name)
    except (name_resolve.NameResolveError, OSError, ValueError) as error:
        unknown = "Unable to find coordinates" in str(error)
        answer = "does not know it" if unknown else "could not be reached"
        close = ", ".join(map(repr, closest_names(name, [each.name for each in known_sources()])))
        raise ValueError(
            f"{name!r} is not in the built-in catalogue (the closest are {close}), and the name "
            f"resolver {answer}; give RA and Dec instead"
        ) from error
    return Target(name, float(position.ra.deg), float(position.dec.deg))
