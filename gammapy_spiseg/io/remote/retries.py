"""Requests that wait, try again, and fail in one line."""

from __future__ import annotations

import logging
import random
import threading
from collections.abc import Callable
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter
from urllib3.exceptions import HTTPError, MaxRetryError

__all__ = ["Absent", "Failed", "Patience", "Transient", "Unreachable", "guard", "host_of"]

log = logging.getLogger(__name__)

T = TypeVar("T")

FIRST_WAIT = 1.0  # s; it doubles with each try
_TRIES = 6
_LONGEST_WAIT = 300.0  # s, whatever the server asks for
TIMEOUT = (5.0, 120.0)  # s, to connect and between two packets


class Failed(OSError):
    """A request that did not succeed, and would not if it were repeated now."""


class Absent(Failed):
    """The server says that there is no such file."""


class Unreachable(Failed):
    """No connection to the server could be made."""


class Transient(Exception):
    """A fault that may pass; ``wait`` is the time in seconds that the server asked for."""

    def __init__(self, cause: str, wait: float = 0.0) -> None:
        super().__init__(cause)
        self.wait = wait


def host_of(url: str) -> str:
    """The server's name, without any password that the address holds."""
    return urlsplit(url).netloc.rpartition("@")[2]


class _Adapter(HTTPAdapter):
    """Gives every request a time limit, which pyvo's lack, and turns refusals into errors."""

    def send(self, request: requests.PreparedRequest, **options: Any) -> requests.Response:  # type: ignore[override]
        response = super().send(request, **{**options, "timeout": TIMEOUT})
        status = response.status_code
        # A table service explains a bad query in the body of a 400.
        if status <= 400:
            return response
        response.close()
        if status in (408, 416, 429) or status >= 500:
            raise Transient(f"HTTP {status}", _asked_wait(response.headers.get("Retry-After", "")))
        raise (Absent if status in (404, 410) else Failed)(f"HTTP {status}")


def guard(session: requests.Session) -> requests.Session:
    """Make a session raise the errors that `Patience` knows."""
    for scheme in ("http://", "https://"):
        session.mount(scheme, _Adapter())
    return session


def _asked_wait(text: str) -> float:
    try:
        if text.strip().isdigit():
            return float(text)
        return (parsedate_to_datetime(text) - datetime.now(UTC)).total_seconds()
    except (TypeError, ValueError):
        return 0.0


class Patience:
    """Repeats requests to one server, with waits that double.

    A server that never answered gets no second try: that is a lack of network, not a hiccup.
    Setting ``stop`` ends all waits.
    """

    def __init__(self, url: str) -> None:
        self.host, self.stop, self._answered = host_of(url), threading.Event(), False

    def __call__(self, request: Callable[[], T]) -> T:
        for attempt in range(_TRIES):
            try:
                result = request()
            except Failed:
                self._answered = True
                raise
            except (Transient, requests.RequestException, HTTPError) as error:
                fault = error
            else:
                self._answered = True
                return result
            no_connection = bool(fault.args) and isinstance(fault.args[0], MaxRetryError)
            if no_connection and not self._answered:
                break
            self._answered = True
            wait = max(FIRST_WAIT * 2**attempt * random.uniform(1, 1.5), getattr(fault, "wait", 0))
            log.debug("%s: %s; the next try is in %.0f s", self.host, fault, wait)
            if attempt == _TRIES - 1 or self.stop.wait(min(wait, _LONGEST_WAIT)):
                break
        if no_connection:
            secure = isinstance(fault, requests.exceptions.SSLError)
            advice = "its certificate was not accepted" if secure else "check the network"
            raise Unreachable(f"cannot connect to {self.host}; {advice}") from fault
        cause = str(fault) if isinstance(fault, Transient) else "the transfer broke off"
        raise Failed(f"{cause}, in {attempt + 1} tries") from fault
