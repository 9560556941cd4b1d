"""The name of a source that was found, and the known source that it may be."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import count

import numpy as np

from ...core.transients.view import angles
from ...data.known_sources import known_sources
from ...data.names import name_key
from ...instrument.attitude import sky_angles, unit_vector

__all__ = ["known_within", "position_name"]

# A round Gaussian's radius for 99 %, over that for 68 %.
_WIDER = 2.0
# Degrees. The catalogue's positions from hard X-rays alone are good to a few arcminutes.
_CATALOGUE_ERROR = 0.05
# Degrees. A wider radius holds a known source by chance, anywhere along the Galactic plane.
_WIDEST = 1.0


def position_name(direction: np.ndarray, taken: Iterable[str]) -> str:
    """As in ``SPI J0534.5+2200``: cut off, not rounded. A letter follows if that is ``taken``."""
    ra, dec = map(float, sky_angles(direction))
    hours, tenths = divmod(int(ra * 40) % 14400, 600)
    degrees, minutes = divmod(int(abs(dec) * 60), 60)
    name = f"SPI J{hours:02d}{tenths / 10:04.1f}{'-' if dec < 0 else '+'}{degrees:02d}{minutes:02d}"
    keys = set(map(name_key, taken))
    names = (name + (chr(ord("a") + n) if n else "") for n in count())
    return next(each for each in names if name_key(each) not in keys)


def known_within(direction: np.ndarray, radius: float, listed: np.ndarray) -> str:
    """The nearest built-in source within the errors that is not ``listed``, (K, 3); else ""."""
    if radius > _WIDEST:
        return ""
    known = known_sources()
    places = unit_vector([each.ra for each in known], [each.dec for each in known])
    distance = angles(places, direction)
    for i in np.argsort(distance):
        if distance[i] > _WIDER * np.hypot(radius, _CATALOGUE_ERROR):
            break
        if not (angles(listed, places[i]) < _WIDER * _CATALOGUE_ERROR).any():
            return known[i].name
    return ""
