"""The germanium camera: where its detectors sit, when they failed, when they were annealed."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

__all__ = [
    "ANNEALINGS",
    "FAILURES",
    "N_DETECTORS",
    "POSITIONS",
    "PULSE_SHAPE_DETECTORS",
    "annealing_period",
    "check_singles",
    "live_detectors",
    "response_detectors",
]

N_DETECTORS = 19
N_RESPONSE_DETECTORS = 85  # with the 42 pairs and 24 triples of neighbours
LAST_PSEUDO_DETECTOR = 141
# Our own numbers for all the pulse-shape events of detectors 0-18. Their live times hold the
# efficiency of the pulse-shape electronics, so the response of single events applies as it is.
PULSE_SHAPE_DETECTORS = 200 + np.arange(N_DETECTORS)
PITCH = 6.0  # cm between neighbouring detectors, and between cells of the mask


def _positions() -> np.ndarray:
    """Detector 0 is central; each ring is numbered from Y towards Z."""
    inner = np.exp(1j * np.radians(60 * np.arange(6)))
    step = np.arange(12)
    outer = np.where(step % 2, 2, np.sqrt(3)) * np.exp(1j * np.radians(30 * (step - 1)))
    centres = PITCH * np.concatenate([[0], inner, outer])
    return np.column_stack([centres.real, centres.imag])


POSITIONS = _positions()  # (19, 2): Y and Z in cm

# Detector: IJD of its failure, good to a few hours (ISDC, SPI Analysis User Manual).
FAILURES = {2: 1435.41635, 17: 1659.46, 5: 3337.5, 1: 3799.6674}

# Starts of the first 34 annealings, from ESA's long-term plan as GammaLib lists it.
_ANNEALING_DATES = """
    2003-02-06T09 2003-07-15T12 2003-11-11T12 2004-06-17T09 2005-01-19T09 2005-06-14T00
    2006-01-09T00 2006-06-08T00 2006-12-04T10 2007-05-29T12 2008-01-12T04 2008-08-17T04
    2009-04-20T09 2009-10-19T20 2010-03-30T10 2010-10-10T20 2011-04-26T07 2011-11-21T16
    2012-06-06T02 2013-01-04T11 2013-08-01T21 2014-01-07T09 2014-08-28T16 2015-02-15T13
    2015-09-08T09 2016-03-04T11 2016-07-23T11 2017-01-14T23 2017-07-25T10 2018-01-27T14
    2018-07-22T00 2019-01-21T14 2019-09-23T02 2020-03-05T22
"""
ANNEALINGS = (
    np.array(_ANNEALING_DATES.split(), dtype="datetime64[h]") - np.datetime64("2000-01-01T00")
) / np.timedelta64(1, "D")
# Later periods are not told apart: this is half a year after the last annealing listed.
ANNEALINGS_KNOWN_UNTIL = float(ANNEALINGS[-1]) + 183


def live_detectors(ijd: ArrayLike) -> np.ndarray:
    """Which of the 19 detectors worked at each time: bool, shape (N, 19)."""
    end = np.full(N_DETECTORS, np.inf)
    end[list(FAILURES)] = list(FAILURES.values())
    return np.atleast_1d(np.asarray(ijd, dtype=float))[:, None] < end


def annealing_period(ijd: ArrayLike) -> np.ndarray:
    """How many of the annealings up to March 2020 had begun by each time: int, shape (N,)."""
    return np.searchsorted(ANNEALINGS, np.atleast_1d(np.asarray(ijd, dtype=float)), side="right")


def response_detectors(detectors: ArrayLike) -> np.ndarray:
    """For OSA's pseudo-detector numbers, the detector (0-84) whose response applies.

    0-18 are single events, 19-60 pairs and 61-84 triples. 85-141 are three pulse-shape
    classes of the single events.
    """
    ids = np.atleast_1d(np.asarray(detectors))
    if _are_singles(ids):
        return ids.astype(int)
    ids = np.where(np.isin(ids, PULSE_SHAPE_DETECTORS), ids - PULSE_SHAPE_DETECTORS[0], ids)
    unknown = ~np.isin(ids, np.arange(LAST_PSEUDO_DETECTOR + 1))
    if unknown.any():
        raise ValueError(
            f"SPI has no detector {ids[unknown][0]}: they run from 0 to {LAST_PSEUDO_DETECTOR}"
        )
    ids = ids.astype(int)
    return np.where(ids < N_RESPONSE_DETECTORS, ids, (ids - N_RESPONSE_DETECTORS) % N_DETECTORS)


def _are_singles(ids: np.ndarray) -> bool:
    """The usual case, which each source asks about, and which sets would take ten times as long."""
    return ids.dtype.kind in "iu" and bool(np.all((ids >= 0) & (ids < N_DETECTORS)))


def check_singles(detectors: ArrayLike) -> None:
    """Raise `ValueError` for anything but the single events of detectors 0-18."""
    if _are_singles(np.asarray(detectors)):
        return
    response_detectors(detectors)
    ids = np.setdiff1d(np.asarray(detectors, dtype=int), PULSE_SHAPE_DETECTORS)
    if np.any(ids >= N_DETECTORS):
        raise ValueError(
            "the built-in response models single events only, not pseudo-detector "
            f"{ids.max()}: select detectors 0-18, or give the official response"
        )
