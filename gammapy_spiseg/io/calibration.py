"""Find the response that the user asks for."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from typing import Any

from ..instrument import Response, ShadowResponse

__all__ = ["read_response", "response_from_dict"]


def read_response(path: str | PathLike[str] | Response | None = None) -> Response:
    """The built-in response for ``"shadow"`` or None; a `Response` is returned as it is."""
    if isinstance(path, Response):
        return path
    if path is None or path == "shadow":
        return ShadowResponse()
    raise ValueError(f"{path}: not a known response")


def response_from_dict(data: Mapping[str, Any]) -> Response:
    """The response whose ``to_dict`` gave ``data``."""
    return ShadowResponse(**{key: value for key, value in data.items() if key != "type"})
