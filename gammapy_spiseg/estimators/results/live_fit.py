"""The dataset and the fits behind a result, which a saved result lacks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from gammapy.modeling.models import SkyModel

from ...core.counts.fit import CountsFit
from ...datasets import SPIDataset


@dataclass(frozen=True, eq=False)
class LiveFit:
    """What a fresh result keeps in order to look at the counts again.

    Attributes
    ----------
    sources : list of `~gammapy.modeling.models.SkyModel`
        The fits' sources.
    reported : ndarray of int
        Which of them the result lists.
    bands : ndarray (n, 2)
        In keV; ``fits`` has an item for each.
    progress : bool, optional
        Whether to show progress bars; None leaves it to `progress_bar`.
    n_jobs : int, optional
        The threads that the run was given; None for one on each core.
    """

    dataset: SPIDataset
    sources: list[SkyModel]
    reported: np.ndarray
    bands: np.ndarray
    fits: list[CountsFit]
    progress: bool | None
    n_jobs: int | None = None
