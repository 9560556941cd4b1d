"""Quick looks at a dataset and at how well its models fit."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from .exposures import Exposures
from .stock_fit.likelihood import FieldLikelihood

__all__ = ["peek", "plot_residuals", "plot_residuals_spectral"]


def plot_residuals(data: Exposures, npred: np.ndarray, ax: Axes | None, **kwargs: Any) -> Axes:
    """An image of the residuals from ``npred`` (N, D, C), by exposure and detector."""
    ax = plt.gca() if ax is None else ax
    counts, npred = (data.observation.counts * data.mask).sum(axis=2), npred.sum(axis=2)
    pulls = (counts - npred) / np.sqrt(np.where(npred > 0, npred, np.nan))
    style = {"cmap": "RdBu_r", "vmin": -5, "vmax": 5, "aspect": "auto", "origin": "lower"}
    image = ax.imshow(pulls.T, **{**style, "interpolation": "nearest", **kwargs})
    ax.figure.colorbar(image, ax=ax, label=r"(counts $-$ model) / $\sqrt{\mathrm{model}}$")
    detectors = data.observation.detectors
    ticks = np.arange(len(detectors))[:: -(-len(detectors) // 10)]
    ax.set_yticks(ticks, detectors[ticks])
    ax.set(xlabel="Exposure", ylabel="Detector", facecolor="0.8")
    return ax


def plot_residuals_spectral(likelihood: FieldLikelihood, ax: Axes | None, **kwargs: Any) -> Axes:
    """The flux that each channel asks for beyond the fitted sources' models, as a fraction."""
    ax = plt.gca() if ax is None else ax
    excess, error = likelihood.excess().T
    centre, width = _channels(likelihood)
    ax.errorbar(centre, excess, error, width, **{"fmt": "o", **kwargs})
    ax.axhline(0, color="0.5", linewidth=1)
    ax.set_ylabel(r"(source counts $-$ model) / model")
    _energy_axis(ax)
    return ax


def peek(
    exposures: Exposures, likelihood: FieldLikelihood, title: str, figsize: tuple[float, float]
) -> Figure:
    """Rates against exposure and against energy, and both kinds of residuals."""
    figure, axes = plt.subplots(2, 2, figsize=figsize, layout="constrained")
    figure.suptitle(title, parse_math=False)
    by_time, by_energy, residuals, spectral = axes.ravel()
    data, mask = exposures.observation, exposures.mask
    seconds = data.livetime[..., None] * mask
    curves = {"counts": data.counts, "model": likelihood.npred()}
    if likelihood.fitted:
        curves["fitted sources"] = likelihood.signal()
    centre, width = _channels(likelihood)
    for (label, counts), style in zip(curves.items(), ("k.", "C0-", "C1-"), strict=False):
        by_time.plot(np.nansum(_rate(counts * mask, seconds, 1), axis=1), style, label=label)
        spectrum = _rate(counts * mask, seconds, (0, 1)) / width.sum(axis=0)
        by_energy.plot(centre, spectrum, style, label=label)
    by_time.set(xlabel="Exposure", ylabel="Counts / s / detector")
    by_time.xaxis.set_major_locator(MaxNLocator(integer=True))
    by_time.legend()
    by_energy.set(yscale="log", ylabel="Counts / s / keV / detector")
    _energy_axis(by_energy)
    plot_residuals(exposures, curves["model"], residuals)
    if likelihood.fitted:
        plot_residuals_spectral(likelihood, spectral)
    else:
        spectral.remove()
    return figure


def _rate(counts: np.ndarray, seconds: np.ndarray, axis: int | tuple[int, int]) -> np.ndarray:
    total = seconds.sum(axis=axis)
    return counts.sum(axis=axis) / np.where(total > 0, total, np.nan)


def _channels(likelihood: FieldLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """The channels' centres, and the distances from there to both edges, in keV."""
    edges = likelihood.evaluator.observation.energy_edges
    centre = np.sqrt(edges[:-1] * edges[1:])
    return centre, np.array([centre - edges[:-1], edges[1:] - centre])


def _energy_axis(ax: Axes) -> None:
    ax.set(xscale="log", xlabel="Energy [keV]")
    ax.xaxis.set_major_formatter(LogFormatter())
    ax.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
