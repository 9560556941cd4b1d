"""Which sources follow their models in a stock fit, and which are profiled out.

A catalogue's fluxes are not measurements, so a frozen source cannot be taken at its word. But
being frozen now is not enough to tell: Gammapy's estimators freeze the very parameter that they
scan, or set to zero. What marks that one is that it was free, and has moved since. That history
is only the last resort: a role that the user has set comes first.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from gammapy.modeling import Parameter
from gammapy.modeling.models import SkyModel

from ..field_model import FITTED, PROFILED, SAME_POSITION, FieldModel, cosines

__all__ = ["FitHistory", "with_components"]


@dataclass
class FitHistory:
    """By a model's name: each parameter as it was first seen free, and whether one has moved."""

    first: dict[str, list[tuple[Parameter, float]]] = field(default_factory=dict)
    moved: set[str] = field(default_factory=set)

    def copy(self) -> FitHistory:
        """A history that can note more without changing this one."""
        return FitHistory(dict(self.first), set(self.moved))

    def note(self, model: SkyModel) -> bool:
        """Record the model's parameters as they are now; return whether any is free."""
        first = self.first.get(model.name, [])
        free = [par for par in model.parameters if not par.frozen]
        new = [(par, par.value) for par in free if all(par is not seen for seen, _ in first)]
        self.first[model.name] = first + new
        # A fit rescales frozen parameters too, which can change their last digit.
        if not all(math.isclose(par.value, value, rel_tol=1e-12) for par, value in first):
            self.moved.add(model.name)
        return bool(free)

    def fitted(self, field: FieldModel, warn: Callable[[str], None]) -> list[SkyModel]:
        """The models that are fitted by their role, or else by their parameters."""
        models, chosen = list(field.models or ()), []
        for model in models:
            is_free, role = self.note(model), field.roles.get(model.name)
            if role == PROFILED and is_free:
                warn(
                    f'{model.name!r} has the role "profiled", so a fit cannot measure its free '
                    "parameters; freeze them, or change dataset.roles"
                )
            elif role == FITTED or (role is None and (is_free or len(models) == 1)):
                chosen.append(model)
            elif role is None and model.name in self.moved:
                chosen.append(model)
                warn(
                    f"{model.name!r} is frozen, but follows its model because a parameter moved "
                    "while it was free; once the models are assigned again it is profiled out. "
                    f"To settle it, set dataset.roles = {{{model.name!r}: 'fitted'}} or 'profiled'"
                )
        return chosen


def with_components(
    fitted: list[SkyModel], field: FieldModel, warn: Callable[[str], None]
) -> list[SkyModel]:
    """The ``fitted`` models, then those without a role that lie at the position of one."""
    frozen = [m for m in field.models or () if m not in fitted and m.name not in field.roles]
    close = cosines(frozen, fitted) > SAME_POSITION
    for row, column in np.argwhere(close):
        warn(
            f"{frozen[row].name!r} is at the position of {fitted[column].name!r}, so the data "
            "cannot give its flux and its frozen model is taken as it is; remove it from the "
            "models if both are one source"
        )
    return fitted + [model for model, near in zip(frozen, close, strict=True) if near.any()]
