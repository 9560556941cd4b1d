"""Source catalogues."""

from .read import find_source, point_source, read_catalog

__all__ = ["find_source", "point_source", "read_catalog"]
