"""What a dataset keeps between the steps of a stock fit, and what it tells the user."""

from __future__ import annotations

import logging
from collections.abc import Hashable

from gammapy.modeling import Parameter
from gammapy.modeling.models import ModelBase, SkyModel

from ..exposures import Exposures, Piece
from ..field_model import FieldModel
from .likelihood import FieldLikelihood
from .roles import FitHistory, with_components

__all__ = ["FitCache"]

log = logging.getLogger(__name__)

# A minimiser's calls grow as the square of the free parameters, and each folds every fitted source.
_MAX_FITTED = 20
# Gammapy spends about 0.6 ms on each parameter in each step, frozen or not: 0.1 s for 30 sources.
_MANY_MODELS = 30


class _Messages:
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


class FitCache:
    """One dataset's fit history, the warnings that it gave, and its stored likelihood."""

    def __init__(
        self, history: FitHistory | None = None, messages: _Messages | None = None
    ) -> None:
        self._history, self._messages = history or FitHistory(), messages or _Messages()
        self._key: Hashable = None
        self._likelihood: FieldLikelihood | None = None
        self._checked = False
        # Gammapy builds a model's list of parameters anew on each access.
        self._parameters: dict[ModelBase, list[Parameter]] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self.emptied())

    def emptied(self) -> FitCache:
        """The same history, without the stored likelihood."""
        return FitCache(self._history, self._messages)

    def restarted(self, field: FieldModel) -> FitCache:
        """An empty cache, whose history begins with the models as they are now."""
        history = FitHistory()
        for model in field.models or ():
            history.note(model)
        return FitCache(history, self._messages)

    def fitted(self, field: FieldModel) -> list[SkyModel]:
        """The sources that a fit would now let follow their models. Asking changes nothing."""
        fitted = self._history.copy().fitted(field, log.debug)
        return with_components(fitted, field, log.debug)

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
        self, exposures: Exposures, field: FieldModel, fitted: list[SkyModel] | None = None
    ) -> FieldLikelihood:
        """The likelihood for the sources' present state, or for these ``fitted`` ones."""
        warn, sources = self._messages.warn, [*(field.models or ()), *(field.neighbours or ())]
        fitted = self._history.fitted(field, warn) if fitted is None else fitted
        # The mask goes by its content, as users edit it in place.
        data = exposures.evaluator, hash(exposures.mask.tobytes())
        key = data, field, self._state_key(fitted, sources)
        if self._likelihood is None or key != self._key:
            self._likelihood = None  # Let go of its memory first.
            fitted = with_components(fitted, field, warn)
            self._likelihood = FieldLikelihood(exposures, field, fitted)
            self._key, self._checked = key, False
        return self._likelihood

    def stat_sum(self, exposures: Exposures, field: FieldModel) -> float:
        """The statistic that a fit minimises; the first call checks that the fit makes sense."""
        fitted = self._history.fitted(field, self._messages.warn)
        if len(fitted) > _MAX_FITTED and (free := sum(not m.frozen for m in fitted)) > _MAX_FITTED:
            raise ValueError(
                f"dataset {field.names[0]!r}: {free} sources have free parameters, and a fit of "
                f"more than {_MAX_FITTED} would take hours; put the field in dataset.neighbours, "
                "where its fluxes are profiled out, and only the sources to fit in dataset.models"
            )
        likelihood = self.likelihood(exposures, field, fitted)
        if likelihood.fitted and not self._checked:
            self._checked = True
            names = ", ".join(model.name for model in likelihood.fitted)
            log.info(
                f"dataset {field.names[0]!r}: fitting {names}; the background and "
                f"{len(likelihood.profiled)} other source(s) are profiled out"
            )
            for message in _warnings(exposures, field, likelihood):
                self._messages.warn(message)
        if exposures.piece:
            self._messages.watch_piece(exposures.piece, fitted)
        return likelihood.stat_sum()


def _warnings(exposures: Exposures, field: FieldModel, likelihood: FieldLikelihood) -> list[str]:
    """Why this fit may mislead or be slow, a sentence each."""
    data, n_models, found = exposures.observation, len(field.models or ()), likelihood.warnings()
    if field.neighbours is None and n_models == 1:
        found.append(
            "no other source is allowed for, and any in view would bias this fit; "
            "set dataset.neighbours to a catalogue, or to [] if the field is empty"
        )
    if n_models > _MANY_MODELS:
        found.append(
            f"Gammapy spends most of this fit's time on its {n_models} models; "
            "put them in dataset.neighbours, and only those to fit in dataset.models"
        )
    found = [f"{data.label}: {message}" for message in found]
    if channels := list(likelihood.channels):
        edges = data.energy_edges[channels[0] : channels[-1] + 2]
        found += filter(None, [data.noise_warning(edges[0], edges[-1])])
        found += exposures.evaluator.response.notes(edges, data.detectors)
    return found
