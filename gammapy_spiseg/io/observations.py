"""Counts from any mix of OSA's groups and folders of science windows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..data.energy import to_kev
from ..data.observation import Observation
from .archive.read import is_archive_data, read_windows, window_files
from .osa.read import osa_files, read_osa

__all__ = ["observation_files", "read_observation"]


def read_observation(
    paths: Sequence[Path],
    channel_edges: ArrayLike | None,
    bands: np.ndarray | None,
    events: str,
    selection: Mapping[str, Any],
) -> Observation:
    """Read and join them; `SPIDataset.read` explains the arguments.

    Events are binned in ``channel_edges``, or else in ``bands`` (keV), or else in the groups'
    channels, so that the two can be joined.
    """
    windows, groups = _by_kind(paths)
    if events != "auto" and not windows:
        raise ValueError("events can be chosen only for science windows; these data are binned")
    parts = [read_osa(groups, channel_edges=channel_edges)] if groups or not windows else []
    if windows:
        edges = bands if channel_edges is None else to_kev(channel_edges)
        edges = parts[0].energy_edges if edges is None and parts else edges
        parts.append(read_windows(windows, edges, events, selection))
    return Observation.join(parts)


def observation_files(paths: Sequence[Path]) -> list[Path]:
    """Every file that `read_observation` takes data from."""
    windows, groups = _by_kind(paths)
    return [file for path in windows for file in window_files(path)] + (
        osa_files(groups) if groups else []
    )


def _by_kind(paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    windows = [path for path in paths if is_archive_data(path)]
    return windows, [path for path in paths if path not in windows]
