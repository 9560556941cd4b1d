"""Every address that the package contacts. An environment variable replaces each."""

from __future__ import annotations

import os

__all__ = ["VARIABLES", "address"]

# None stands for the setting of the library that makes the request.
_DEFAULTS = {
    "archive": "https://heasarc.gsfc.nasa.gov/FTP/integral/data",
    "heasarc": None,  # astroquery's VO_URL
    "resolver": None,  # astropy's sesame_url
    "examples": "https://raw.githubusercontent.com",
}
VARIABLES = {service: f"SPISEG_{service.upper()}" for service in _DEFAULTS}


def address(service: str, given: str | os.PathLike[str] | None = None) -> str | None:
    """The address given, else that in the environment, else the default."""
    chosen = os.environ.get(VARIABLES[service]) if given is None else os.fspath(given)
    if given is not None and not chosen:
        raise ValueError(f"the address of the {service} is empty")
    return chosen or _DEFAULTS[service]
