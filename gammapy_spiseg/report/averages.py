"""Figures of a source's averages and folded light curves."""

from __future__ import annotations

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from .blocks import BLUE

_LONGEST_LABEL = 16  # characters
_MOST_LABELS = 20


def plot_average(table: Table) -> Figure:
    """The table of `FieldResult.average` or `FieldResult.fold`, with its statistical errors."""
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.add_subplot()
    if "label" in table.colnames:
        low = np.arange(len(table)) - 0.3
        high, shown = low + 0.6, slice(None, None, -(-len(table) // _MOST_LABELS))
        labels = [str(label)[:_LONGEST_LABEL] for label in table["label"][shown]]
        axes.set_xticks(low[shown] + 0.3, labels, parse_math=False, rotation=30, ha="right")
    elif "phase_min" in table.colnames:
        low, high = table["phase_min"].data, table["phase_max"].data
        axes.set_xlabel(f"Phase of {table.meta['period']:.8g} d from MJD {table.meta['epoch']:.4f}")
    else:
        low, high = table["time_min"].mjd, table["time_max"].mjd
        axes.set_xlabel("MJD (TT)")
        axes.ticklabel_format(axis="x", useOffset=False)
    flux, error = table["flux"].data, table["flux_err_stat"].data
    axes.errorbar((low + high) / 2, flux, error, (high - low) / 2, fmt="none", color=BLUE)
    axes.set_ylabel("Flux (ph/cm\u00b2/s)")
    return figure
