"""A dataset in a few numbers. None of them needs a fit, so they are quick at any size."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

if TYPE_CHECKING:
    from .dataset import SPIDataset

__all__ = ["describe", "info_dict"]


def info_dict(dataset: SPIDataset) -> dict[str, Any]:
    """See `SPIDataset.info_dict`."""
    data, mask = dataset.observation, dataset._mask
    live = mask.any(axis=2)
    livetime = ((data.livetime * live).sum(axis=1) / np.maximum(live.sum(axis=1), 1)).sum()
    return {
        "name": dataset.name,
        "n_exposures": len(data),
        "counts": data.counts[mask].sum(),
        "npred_signal": dataset._evaluator.total_counts(dataset.models or ())[mask].sum(),
        "livetime": livetime * u.s,
        "ontime": (np.sum(data.pointings["tstop"] - data.pointings["tstart"]) * u.d).to("s"),
        "n_bins": mask.size,
        "n_fit_bins": int(mask.sum()),
        "stat_type": dataset.stat_type,
    }


def describe(dataset: SPIDataset) -> str:
    """What ``print(dataset)`` shows."""
    data, start, stop = dataset.observation, dataset.gti.time_start[0], dataset.gti.time_stop[-1]
    edges = data.energy_edges
    lines = {
        "Name": dataset.name,
        "Exposures": f"{len(data)} ({len(data.dropped)} dropped)",
        "Time": f"MJD {start.mjd:.3f}-{stop.mjd:.3f} (TT)",
        "Detectors": len(data.detectors),
        "Channels": f"{len(edges) - 1} over {edges[0]:g}-{edges[-1]:g} keV",
        "Response": dataset.response.description,
        "Background": dataset.background.description,
        "Models": len(dataset.models or ()),
        "Neighbours": len(dataset.neighbours or ()),
    }
    body = "".join(f"  {key:<10} : {value}\n" for key, value in lines.items())
    return f"{dataset.tag}\n{'-' * len(dataset.tag)}\n\n{body}"
