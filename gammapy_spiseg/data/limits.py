"""Largest inputs that we accept, checked before memory is taken."""

from __future__ import annotations

__all__ = ["LIMITS", "check_limit"]

# The whole mission is about 200,000 pointings and 3,000 catalogued sources.
LIMITS = {
    "exposures": 2_000_000,
    "sources": 100_000,
    "lines of a catalogue": 2_000_000,
    "source models": 10_000,
    "bands": 20_000,
    "rows": 400_000_000,
    "light-curve rows": 50_000_000,
    "unpacked bytes": 16 * 1024**3,
    "bytes of FITS header": 16 * 1024**2,
    "bytes of text": 1024**3,
    "lines of a text table": 10_000_000,
    "bytes of YAML": 64 * 1024**2,
    "levels of YAML nesting": 30,
    "YAML aliases": 10_000,
    "YAML values": 5_000_000,
    "JSON values": 5_000_000,
}


def check_limit(kind: str, amount: int, where: object) -> None:
    """Raise `ValueError`, naming ``where``, if ``amount`` is above the limit for ``kind``."""
    if amount > LIMITS[kind]:
        raise ValueError(f"{where}: {amount:,} {kind}, above the limit of {LIMITS[kind]:,}")
