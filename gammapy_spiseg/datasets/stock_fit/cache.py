"""What a dataset keeps between the steps of a stock fit, and what it tells the user."""

from __future__ import annotations

import logging
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from gammapy.modeling import Parameter
from gammapy.modeling.models import SkyModel

from ..exposures import Piece
from .likelihood import FieldLikelihood, check_bin_names
from .roles import FitHistory, assign_roles

if TYPE_CHECKING:
    from ..dataset import SPIDataset

__all__ = ["FitState", "Messages"]

log = logging.getLogger(__name__)

MAX_FITTED = 20
# Gammapy's own work in each step grows with the models: from here on it outweighs ours.
_MANY_MODELS = 30


class Messages:
    """Warnings, each given once for a dataset and the many slices that stock estimators make."""

    def __init__(self) -> None:
        self._said: set[str] = set()
        self._last: Hashable = None
        self._turns: list[list[float]] = []

    def warn(self, message: str) -> None:
        """Log a warning, unless it was given before."""
        if message not in self._said:
            self._said.add(message)
            log.warning(message)

    def watch_piece(self, piece: Piece, fitted: list[SkyModel]) -> None:
        """Notice a joint fit of pieces: they take turns while the parameters change."""
        this = piece.family, piece.rows[0]
        values = [par.value for source in fitted for par in source.parameters]
        self._turns = [*self._turns[-3:], values] if this != self._last else []
        self._last = this
        if len(self._turns) == 4 and self._turns[-1] != self._turns[-2]:
            self.warn(
                "pieces from split_by_time are being fitted together, which makes the errors too "
                "small, as they share the background and the neighbours; split by the intervals "
                "of the fit, or use stack_over_time_interval=True or SPIDataset.join"
            )


class FitState:
    """One dataset's fit history and stored likelihood."""

    def __init__(self, history: FitHistory, messages: Messages) -> None:
        self.history, self.messages = history, messages
        self._key: Hashable = None
        self._likelihood: FieldLikelihood | None = None
        self._checked = False
        # Gammapy builds a model's list of parameters anew on each access.
        self._parameters: dict[Any, list[Parameter]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.emptied())

    def emptied(self) -> FitState:
        """The same history, without the stored likelihood."""
        return FitState(self.history, self.messages)

    def _state_key(self, fitted: list[SkyModel], sources: list[SkyModel]) -> Hashable:
        """Changes with all that the stored fits depend on, but never in the course of a fit."""
        key: list[Hashable] = [*fitted, *sources]
        for source in sources:
            moves = source in fitted
            spectrum = None if moves else source.spectral_model
            for part in filter(None, (source.spatial_model, source.temporal_model, spectrum)):
                if part not in self._parameters:
                    self._parameters[part] = list(part.parameters)
                parameters = self._parameters[part]
                key.append(part)
                if not moves or all(par.frozen for par in parameters):
                    key += [par.value for par in parameters]
        return tuple(key)

    def likelihood(
        self, dataset: SPIDataset, fitted: list[SkyModel] | None = None
    ) -> FieldLikelihood:
        """The likelihood for the dataset's present state, or for these ``fitted`` sources."""
        models, neighbours = list(dataset.models or ()), list(dataset.neighbours or ())
        fitted = self.history.fitted(models) if fitted is None else fitted
        mask = dataset._mask
        key = self._state_key(fitted, [*models, *neighbours]), hash(mask.tobytes())
        if self._likelihood is None or key != self._key:
            check_bin_names(dataset._time_bins, [*models, *neighbours] if models else [])
            roles = assign_roles(fitted, models, neighbours, self.messages.warn)
            evaluator, rows, cuts = dataset._evaluator, np.arange(len(mask)), np.empty(0)
            if (piece := dataset._piece) is not None:
                evaluator, mask = piece.with_own_data(dataset.observation, mask)
                rows, cuts = piece.rows, piece.cuts
            self._likelihood = None  # Let go of its memory first.
            self._likelihood = FieldLikelihood(
                evaluator, mask, rows, roles, dataset.background, dataset._time_bins, cuts
            )
            self._key, self._checked = key, False
        return self._likelihood

    def stat_sum(self, dataset: SPIDataset) -> float:
        """The statistic that a fit minimises; the first call checks that the fit makes sense."""
        fitted = self.history.fitted(list(dataset.models or ()))
        if len(fitted) > MAX_FITTED and (free := sum(not m.frozen for m in fitted)) > MAX_FITTED:
            raise ValueError(
                f"dataset {dataset.name!r}: {free} sources have free parameters, and a fit of more "
                f"than {MAX_FITTED} would take hours; put the field in dataset.neighbours, where "
                "its fluxes are profiled out, and only the sources to fit in dataset.models"
            )
        likelihood = self.likelihood(dataset, fitted)
        if not self._checked:
            self._checked = True
            self._check(dataset, likelihood)
        if dataset._piece is not None:
            self.messages.watch_piece(dataset._piece, fitted)
        return likelihood.stat_sum()

    def _check(self, dataset: SPIDataset, likelihood: FieldLikelihood) -> None:
        if not likelihood.fitted:
            return
        log.info(
            f"dataset {dataset.name!r}: fitting {', '.join(m.name for m in likelihood.fitted)}; "
            f"the background and {len(likelihood.profiled)} other source(s) are profiled out"
        )
        observation, label, warn = (
            dataset.observation,
            dataset.observation.label,
            self.messages.warn,
        )
        for message in likelihood.warnings():
            warn(f"{label}: {message}")
        if dataset.neighbours is None and len(dataset.models) == 1:
            warn(
                f"{label}: no other source is allowed for, and any in view would bias this fit; "
                "set dataset.neighbours to a catalogue, or to [] if the field is empty"
            )
        if len(dataset.models) > _MANY_MODELS:
            warn(
                f"{label}: Gammapy spends most of this fit's time on its {len(dataset.models)} "
                "models; put them in dataset.neighbours, and only those to fit in dataset.models"
            )
        if channels := list(likelihood.channels):
            edges = observation.energy_edges[channels[0] : channels[-1] + 2]
            noise = observation.noise_warning(edges[0], edges[-1])
            for message in filter(
                None, [noise, *dataset.response.notes(edges, observation.detectors)]
            ):
                warn(message)
