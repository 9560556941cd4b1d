"""Fits of counts on given time bins."""

from .model import CountsModel

__all__ = ["CountsModel"]
