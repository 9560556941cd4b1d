"""Quick looks at a dataset and at how well its models fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogFormatter, MaxNLocator

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .dataset import SPIDataset

__all__ = ["peek", "plot_residuals", "plot_residuals_spectral"]


def plot_residuals(dataset: SPIDataset, ax: Axes | None, **kwargs: Any) -> Axes:
    """See `SPIDataset.plot_residuals`."""
    ax = plt.gca() if ax is None else ax
    counts = (dataset.observation.counts * dataset._mask).sum(axis=2)
    npred = dataset.npred().data[..., 0, 0].sum(axis=2)
    pulls = (counts - npred) / np.sqrt(np.where(npred > 0, npred, np.nan))
    style = {"cmap": "RdBu_r", "vmin": -5, "vmax": 5, "aspect": "auto", "origin": "lower"}
    image = ax.imshow(pulls.T, **{**style, "interpolation": "nearest", **kwargs})
    ax.figure.colorbar(image, ax=ax, label=r"(counts $-$ model) / $\sqrt{\mathrm{model}}$")
    detectors = dataset.observation.detectors
    ticks = np.arange(len(detectors))[:: -(-len(detectors) // 10)]
    ax.set_yticks(ticks, detectors[ticks])
    ax.set(xlabel="Exposure", ylabel="Detector", facecolor="0.8")
    return ax


def plot_residuals_spectral(dataset: SPIDataset, ax: Axes | None, **kwargs: Any) -> Axes:
    """See `SPIDataset.plot_residuals_spectral`."""
    likelihood = dataset._fit.likelihood(dataset)
    if not likelihood.fitted:
        raise ValueError(f"dataset {dataset.name!r}: no source is fitted; free one's parameters")
    ax = plt.gca() if ax is None else ax
    excess, error = likelihood.excess().T
    centre, width = _channels(dataset)
    ax.errorbar(centre, excess, error, width, **{"fmt": "o", **kwargs})
    ax.axhline(0, color="0.5", linewidth=1)
    ax.set_ylabel(r"(source counts $-$ model) / model")
    _energy_axis(ax)
    return ax


def peek(dataset: SPIDataset, figsize: tuple[float, float]) -> Figure:
    """See `SPIDataset.peek`."""
    figure, axes = plt.subplots(2, 2, figsize=figsize, layout="constrained")
    figure.suptitle(dataset.name, parse_math=False)
    by_time, by_energy, residuals, spectral = axes.ravel()
    likelihood = dataset._fit.likelihood(dataset)
    data, mask = dataset.observation, dataset._mask
    seconds = data.livetime[..., None] * mask
    curves = {"counts": data.counts, "model": likelihood.npred()}
    if likelihood.fitted:
        curves["fitted sources"] = likelihood.signal()
    centre, width = _channels(dataset)
    for (label, counts), style in zip(curves.items(), ("k.", "C0-", "C1-"), strict=False):
        by_time.plot(np.nansum(_rate(counts * mask, seconds, 1), axis=1), style, label=label)
        spectrum = _rate(counts * mask, seconds, (0, 1)) / width.sum(axis=0)
        by_energy.plot(centre, spectrum, style, label=label)
    by_time.set(xlabel="Exposure", ylabel="Counts / s / detector")
    by_time.xaxis.set_major_locator(MaxNLocator(integer=True))
    by_time.legend()
    by_energy.set(yscale="log", ylabel="Counts / s / keV / detector")
    _energy_axis(by_energy)
    plot_residuals(dataset, residuals)
    if likelihood.fitted:
        plot_residuals_spectral(dataset, spectral)
    else:
        spectral.remove()
    return figure


def _rate(counts: np.ndarray, seconds: np.ndarray, axis: Any) -> np.ndarray:
    total = seconds.sum(axis=axis)
    return counts.sum(axis=axis) / np.where(total > 0, total, np.nan)


def _channels(dataset: SPIDataset) -> tuple[np.ndarray, np.ndarray]:
    """The channels' centres, and the distances from there to both edges, in keV."""
    edges = dataset.observation.energy_edges
    centre = np.sqrt(edges[:-1] * edges[1:])
    return centre, np.array([centre - edges[:-1], edges[1:] - centre])


def _energy_axis(ax: Axes) -> None:
    ax.set(xscale="log", xlabel="Energy [keV]")
    ax.xaxis.set_major_formatter(LogFormatter())
    ax.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
