"""Where release 0.1.0 had these names. Nothing in the package imports them from here."""

from ..external.blocks import Blocks, find_blocks, map_to_exposures

__all__ = ["Blocks", "find_blocks", "map_to_exposures"]
