"""Light curves from other instruments: reading them, and matching them to sources."""

from .read import read_lightcurve

__all__ = ["read_lightcurve"]
