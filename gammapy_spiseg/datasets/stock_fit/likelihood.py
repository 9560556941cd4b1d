"""A dataset's likelihood in Gammapy's fits: all channels, for one choice of fitted sources."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from gammapy.modeling.models import SkyModel

from ...core.counts.model import CountsModel
from ...core.inference.diagnostics import is_poor_fit
from ...core.linear.design import Design
from ...core.time_bins import TimeBins
from ...data.bin_rules import BACKGROUND, ChangePoints
from ...data.limits import check_limit
from ...data.names import match_name, name_key
from ..background import default_change_points, pattern_groups, unit_background
from ..evaluator import Column
from ..exposures import Exposures
from ..field_model import FieldModel
from .profile import ChannelProfile

__all__ = ["FieldLikelihood"]


class FieldLikelihood:
    """The profiled likelihood of each channel, for the sources as they are when it is made.

    The ``fitted`` sources follow their models in the n ``exposures``. If those are a piece, the
    sources are profiled in the rest of the data, with a bin for each other piece.
    """

    def __init__(self, exposures: Exposures, field: FieldModel, fitted: list[SkyModel]) -> None:
        _check_bin_names(field)
        whole, rows, background = exposures.whole(), exposures.rows, field.background
        evaluator, data, mask = whole.evaluator, whole.observation, whole.mask
        self.evaluator, self.rows, self.fitted = evaluator, rows, fitted
        others = [m for m in field.models or () if m not in fitted] + field.other_sources()
        self.profiled = [source for source in others if evaluator.in_view(source)]
        self.shape = (len(rows), *mask.shape[1:])

        sources = self.fitted + self.profiled
        entries = sum(len(evaluator.seen_in(source)) for source in sources)
        where = f"{data.label}: a fit of so many channels (use resample_energy)"
        # Two floats for each datum of each source in view: its column, and the design's copy.
        check_limit("unpacked bytes", 16 * entries * mask[0].size, where)

        alike = {name_key(name): rule for name, rule in field.time_bins.items()}
        rules = [field.time_bins.get(s.name, alike.get(name_key(s.name))) for s in sources]
        columns = [self._column(*pair) for pair in zip(sources, rules, strict=True)]
        rules.append(alike.get(BACKGROUND, default_change_points(background, data)))
        edges = [_edges(rule, data.ijd) for rule in rules]
        own_bins = TimeBins.from_edges(edges, data.ijd[rows[0] : rows[-1] + 1])
        self._varies = own_bins.n_bins > 1
        if exposures.piece:
            edges[: len(fitted)] = [
                np.append(e, exposures.piece.cuts) for e in edges[: len(fitted)]
            ]
        bins = TimeBins.from_edges(edges, data.ijd)

        groups = pattern_groups(background, data)
        self.channels: dict[int, ChannelProfile] = {}
        self._variability, energy = field.variability, data.energy_edges
        used = np.flatnonzero(mask[rows].any(axis=(0, 1))).tolist()
        # A source that follows a model, be it only in time, is taken not to vary about it.
        varying = [s if s in self.profiled and not s.temporal_model else None for s in sources]
        for c in used:
            noise = None
            if field.variability is not None:
                span = energy[used[0]], energy[used[-1] + 1]
                noise = field.variability.noise(varying, data.ijd, (energy[c], energy[c + 1]), span)
            design = Design.from_columns([(r, v[..., c]) for r, v in columns], *mask.shape[:2])
            unit = unit_background(background, data, np.array([c]), mask[..., c])
            model = CountsModel(data.counts[..., c], mask[..., c], design, unit, groups)
            self.channels[c] = ChannelProfile(model, bins, len(fitted), rows, noise)

    def _column(self, source: SkyModel, rule: ChangePoints | None) -> Column:
        # A fitted source's spectrum is left out, so that the result owes nothing to its start.
        rows, counts = self.evaluator.channel_counts(source, plain=source in self.fitted)
        if rule is not None or source.temporal_model is None:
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

    def _by_channel(self, method: Callable[[ChannelProfile, np.ndarray], np.ndarray]) -> np.ndarray:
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
        if self._variability is not None:
            if lacking := self._variability.lacks(self.profiled):
                found.append(
                    f"`variability` has nothing on {len(lacking)} source(s), such as "
                    f"{lacking[0]!r}, which are taken as steady within their `time_bins`"
                )
            if not self._variability.covers(self.evaluator.observation.ijd):
                found.append("`variability` comes from other times, so it may not hold for these")
        edges = self.evaluator.observation.energy_edges
        poor = {
            c: each.chi2 / each.dof
            for c, each in self.channels.items()
            if is_poor_fit(each.chi2, each.dof)
        }
        if poor:
            worst = max(poor, key=poor.__getitem__)
            found.append(
                f"the field is fitted poorly whatever the spectra (reduced chi2 {poor[worst]:.2f} "
                f"in {edges[worst]:g}-{edges[worst + 1]:g} keV), so the results may be biased: a "
                "source is missing from `neighbours`, or a source or the background needs more "
                "`time_bins`"
            )
        return found


def _edges(rule: ChangePoints | None, ijd: np.ndarray) -> np.ndarray:
    """The IJD at which new bins begin, for exposures with these mid-times."""
    return ijd if isinstance(rule, str) else np.empty(0) if rule is None else rule


def _check_bin_names(field: FieldModel) -> None:
    """Refuse bins for a source that is not there: it would be left out of the fit unnoticed."""
    names = [s.name for s in (*field.models, *(field.neighbours or ()))] if field.models else []
    keys = {BACKGROUND, *map(name_key, names)}
    for name in field.time_bins:
        if names and name_key(name) not in keys:
            try:
                match_name(name, names)
            except ValueError as error:
                raise ValueError(
                    f"time_bins: {error}; put the field's other sources in `neighbours`"
                ) from None
