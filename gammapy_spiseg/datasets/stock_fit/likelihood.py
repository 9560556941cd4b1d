"""A dataset's likelihood in Gammapy's fits: all channels, for one choice of fitted sources."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from gammapy.modeling.models import SkyModel
from gammapy.stats import FIT_STATISTICS_REGISTRY
from gammapy.stats.fit_statistics import FitStatistic

from ...core.counts.model import CountsModel
from ...core.linear.design import Design
from ...data.bin_rules import BACKGROUND, TimeBins, bin_starts
from ...data.limits import check_limit
from ...data.names import match_name, name_key
from ..background import SPIBackground, default_starts, pattern_groups, unit_background
from ..evaluator import Column, Evaluator
from .profile import ChannelProfile
from .roles import Roles

if TYPE_CHECKING:
    from ..dataset import SPIDataset

__all__ = ["STAT_TYPE", "FieldLikelihood", "check_bin_names"]

STAT_TYPE = "spi-cstat"
# A fit is called poor if its chi2 is both this much too high and this many sigmas too high.
_POOR_CHI2, _POOR_SIGMA = 1.25, 5.0


class ProfiledCashStatistic(FitStatistic):
    """Cash's statistic of an `SPIDataset`, with the background and other sources profiled out.

    It is counted from that of a model equal to the counts, so a good fit has about one for each
    degree of freedom. The plain sum, 1e9 or more, would cost Minuit its precision.
    """

    @classmethod
    def stat_sum_dataset(cls, dataset: SPIDataset) -> float:
        """The summed statistic."""
        return dataset._fit.stat_sum(dataset)

    @classmethod
    def stat_array_dataset(cls, dataset: SPIDataset) -> np.ndarray:
        """The statistic of each datum; zero where masked."""
        return dataset._fit.likelihood(dataset).stat_array()[..., None, None]


FIT_STATISTICS_REGISTRY[STAT_TYPE] = ProfiledCashStatistic


class FieldLikelihood:
    """The profiled likelihood of each channel, for the sources as they are when it is made.

    Parameters
    ----------
    evaluator : `Evaluator`
        For all N exposures that bear on the profiled fluxes.
    mask : `~numpy.ndarray`
        The data to use, shape (N, D, C).
    rows : `~numpy.ndarray`
        The n exposures in which the fitted sources follow their models.
    roles : `Roles`
    background : `SPIBackground`
    time_bins : dict
        As `parse_time_bins` gives it.
    cuts : `~numpy.ndarray`
        IJD at which the fitted sources may change outside ``rows``, besides their own bins.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        mask: np.ndarray,
        rows: np.ndarray,
        roles: Roles,
        background: SPIBackground,
        time_bins: TimeBins,
        cuts: np.ndarray,
    ) -> None:
        self.evaluator, self.rows = evaluator, rows
        self.fitted = roles.fitted
        self.profiled = [source for source in roles.profiled if evaluator.in_view(source)]
        data = evaluator.observation
        self.shape = (len(rows), *mask.shape[1:])

        sources = self.fitted + self.profiled
        entries = sum(len(evaluator.seen_in(source)) for source in sources)
        where = f"{data.label}: a fit of so many channels (use resample_energy)"
        check_limit("unpacked bytes", 16 * entries * mask[0].size, where)

        alike = {name_key(name): value for name, value in time_bins.items()}
        bins = [time_bins.get(source.name, alike.get(name_key(source.name))) for source in sources]
        columns = [self._column(*pair) for pair in zip(sources, bins, strict=True)]
        starts = np.column_stack(
            [bin_starts(np.empty(0) if each is None else each, data.ijd) for each in bins]
            + [default_starts(background, data)]
        )
        self._varies: Any = starts[rows[0] + 1 : rows[-1] + 1, : len(self.fitted)].any(axis=0)
        starts[:, : len(self.fitted)] |= bin_starts(cuts, data.ijd)[:, None]
        if BACKGROUND in alike:
            starts[:, -1] = bin_starts(alike[BACKGROUND], data.ijd)

        groups = pattern_groups(background, data)
        self.channels: dict[int, ChannelProfile] = {}
        for c in np.flatnonzero(mask[rows].any(axis=(0, 1))).tolist():
            design = Design.from_columns([(r, v[..., c]) for r, v in columns], *mask.shape[:2])
            unit = unit_background(background, data, np.array([c]), mask[..., c])
            model = CountsModel(data.counts[..., c], mask[..., c], design, unit, groups)
            self.channels[c] = ChannelProfile(model, starts, len(self.fitted), rows)

    def _column(self, source: SkyModel, bins: Any) -> Column:
        # A fitted source's spectrum is left out, so that the result owes nothing to its start.
        rows, counts = self.evaluator.channel_counts(source, plain=source in self.fitted)
        if bins is not None or source.temporal_model is None:
            return rows, counts
        return rows, counts * self.evaluator.temporal_norm(source)[rows, None, None]

    def signal(self) -> np.ndarray:
        """The fitted sources' counts, shape (n, D, C)."""
        return self.evaluator.total_counts(self.fitted, reuse=True)[self.rows]

    def stat_sum(self) -> float:
        """The summed statistic for the sources' present parameters."""
        signal = self.signal()
        return float(sum(each.stat_sum(signal[..., c]) for c, each in self.channels.items()))

    def stat_array(self) -> np.ndarray:
        """Each datum's statistic, shape (n, D, C)."""
        return self._by_channel(ChannelProfile.stat_array)

    def npred(self) -> np.ndarray:
        """Predicted counts, shape (n, D, C), with all that is profiled at its best."""
        return self._by_channel(ChannelProfile.npred)

    def expected(self) -> np.ndarray:
        """Counts to simulate from: unlike in `npred`, the rest does not make up for the models."""
        return self._by_channel(lambda each, signal: np.maximum(each.others + signal, 0.0))

    def _by_channel(self, method: Callable[[ChannelProfile, np.ndarray], Any]) -> np.ndarray:
        signal, result = self.signal(), np.zeros(self.shape)
        for c, each in self.channels.items():
            result[..., c] = method(each, signal[..., c])
        return result

    def excess(self) -> np.ndarray:
        """`ChannelProfile.excess` for each channel, shape (C, 2); NaN where it has no data."""
        signal, result = self.signal(), np.full((self.shape[2], 2), np.nan)
        for c, each in self.channels.items():
            result[c] = each.excess(signal[..., c])
        return result

    def warnings(self) -> list[str]:
        """Why a fit to this likelihood may mislead, a sentence each."""
        if not (self.channels and self.fitted):
            return []
        found, whole = [], len(self.rows) == len(self.evaluator.observation)
        data = "the data" if whole else "some of the pieces"
        for j, source in enumerate(self.fitted):
            if not np.isin(self.evaluator.seen_in(source), self.rows).any():
                found.append(f"{source.name!r} is not in view, so {data} say nothing about it")
            elif not any(each.measures(j) for each in self.channels.values()):
                found.append(
                    f"{data} cannot tell {source.name!r} from the background's pattern and the "
                    "other sources; use more pointings (split_by_time keeps them all at hand), "
                    "fewer time bins or a given pattern"
                )
            if self._varies[j] and source.temporal_model is None:
                found.append(
                    f"{source.name!r} varies by its time_bins but its model is constant, so the "
                    "fit gives an unevenly weighted mean; give it a StepTemporalModel, or fit "
                    "its bins one by one with split_by_time"
                )
        edges = self.evaluator.observation.energy_edges
        poor = {c: each.chi2 / each.dof for c, each in self.channels.items() if _is_poor(each)}
        if poor:
            worst = max(poor, key=poor.__getitem__)
            found.append(
                f"the field is fitted poorly whatever the spectra (reduced chi2 {poor[worst]:.2f} "
                f"in {edges[worst]:g}-{edges[worst + 1]:g} keV), so the results may be biased: a "
                "source is missing from `neighbours`, or a source or the background needs more "
                "`time_bins`"
            )
        return found


def _is_poor(channel: ChannelProfile) -> bool:
    dof = channel.dof
    return dof > 0 and channel.chi2 > max(_POOR_CHI2 * dof, dof + _POOR_SIGMA * np.sqrt(2 * dof))


def check_bin_names(time_bins: TimeBins, sources: Iterable[SkyModel]) -> None:
    """Refuse bins for a source that is not there: it would be left out of the fit unnoticed."""
    names = [source.name for source in sources]
    keys = {BACKGROUND, *map(name_key, names)}
    for name in time_bins:
        if names and name_key(name) not in keys:
            try:
                match_name(name, names)
            except ValueError as error:
                raise ValueError(
                    f"time_bins: {error}; put the field's other sources in `neighbours`"
                ) from None
