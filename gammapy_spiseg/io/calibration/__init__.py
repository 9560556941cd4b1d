"""The files of the official response."""

from .read import read_response

__all__ = ["read_response"]
