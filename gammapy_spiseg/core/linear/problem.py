"""A weighted least-squares problem: checked once, and divided by its errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._cores import Map
from .design import Design, Matrix, scale_design
from .matrices import matrix_entries

__all__ = ["Problem", "component_flags", "whiten", "whitened_problem"]


class Problem:
    """Counts, their errors, and what each component adds to them.

    Parameters
    ----------
    counts, sigma : `~numpy.ndarray`
        Shape (exposure, detector).
    design : `Design`, `~numpy.ndarray` or scipy sparse array
        Counts per unit flux: see `Design.from_matrix`.
    mask : `~numpy.ndarray`, optional
        Bool, shape (exposure, detector). Data where it is False are ignored.
    step_precision : `~numpy.ndarray`, optional
        For the last n components, the inverse variance of a Gaussian prior on a step that begins
        at each exposure: shape (exposure, n). Where it is zero, as by default, a step is free.

    Attributes
    ----------
    data : `~numpy.ndarray`
        The counts over their errors, zero where masked.
    design : `Design`
        The design over the errors.
    n_data : int
        The number of data in use.
    """

    def __init__(
        self,
        counts: ArrayLike,
        design: Design | Matrix,
        sigma: ArrayLike,
        mask: ArrayLike | None = None,
        step_precision: np.ndarray | None = None,
    ) -> None:
        self._keep(*whiten(counts, design, sigma, mask), step_precision)

    def _keep(
        self, data: np.ndarray, design: Design, mask: np.ndarray, step_precision: np.ndarray | None
    ) -> None:
        self.data, self.design, self.mask = np.ascontiguousarray(data), design, mask
        self.n_data = int(mask.sum())
        self.step_precision = data[:, :0] if step_precision is None else step_precision

    def precision_at(self, exposure: np.ndarray, component: np.ndarray) -> np.ndarray:
        """The prior's inverse variance of steps at these places, for any components."""
        column = component + self.step_precision.shape[1] - self.design.shape[2]
        precision, known = np.zeros(len(column)), column >= 0
        precision[known] = self.step_precision[exposure[known], column[known]]
        return precision

    @property
    def seen(self) -> np.ndarray:
        """Where a component is measured: bool, shape (exposure, component)."""
        return self.design.seen

    @property
    def information(self) -> np.ndarray:
        """Each design entry's inverse variance of the flux, were all else known."""
        return self.design.squares

    def information_by_exposure(self) -> np.ndarray:
        """`information` in the shape (exposure, component), zero where not `seen`."""
        information = np.zeros(self.seen.shape)
        information[self.seen] = self.information
        return information

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Pointer, components, values and data: the form that compiled code takes."""
        return self.design.pointer, self.design.component, self.design.values, self.data


def whiten(
    counts: ArrayLike,
    design: Design | Matrix,
    sigma: ArrayLike,
    mask: ArrayLike | None,
    map: Map = map,
) -> tuple[np.ndarray, Design, np.ndarray]:
    """Check the arguments of a `Problem`, and return its data, design and mask."""
    counts, sigma = np.asarray(counts, dtype=float), np.asarray(sigma, dtype=float)
    if counts.ndim != 2 or counts.size == 0:
        raise ValueError(f"counts must be (exposure, detector), not of shape {counts.shape}")
    mask = np.ones(counts.shape, bool) if mask is None else np.asarray(mask, dtype=bool)
    for name, array in (("sigma", sigma), ("mask", mask)):
        if array.shape != counts.shape:
            raise ValueError(f"{name} has shape {array.shape}, but counts has {counts.shape}")
    _refuse(mask & ~np.isfinite(counts), "counts is not finite")
    _refuse(mask & ~np.isfinite(sigma), "sigma is not finite")
    _refuse(mask & (sigma <= 0), "sigma is zero or negative")

    if not isinstance(design, Design):
        # Scaling it will leave out the entries that are all zero.
        design = Design(*matrix_entries(design, counts.shape, map))
    if design.shape[:2] != counts.shape:
        raise ValueError(f"design has shape {design.shape}, but counts has {counts.shape}")
    if design.shape[2] == 0:
        raise ValueError("design has no component")

    weight = np.divide(1.0, sigma, out=np.zeros(counts.shape), where=mask)
    design = scale_design(design, weight, map)
    if not (finite := np.isfinite(design.squares)).all():
        entry = finite.argmin()
        raise ValueError(
            f"design is not finite at exposure {design.exposure[entry]}, "
            f"component {design.component[entry]}"
        )
    return np.where(mask, counts, 0.0) * weight, design, mask


def whitened_problem(
    data: np.ndarray, design: Design, mask: np.ndarray, step_precision: np.ndarray | None
) -> Problem:
    """A `Problem` with errors of one, which takes arrays that are zero outside the mask as is."""
    _refuse(~np.isfinite(data), "the model's counts are not finite")
    problem = Problem.__new__(Problem)
    problem._keep(data, design, mask, step_precision)
    return problem


def component_flags(indices: Sequence[int] | None, n_components: int, name: str) -> np.ndarray:
    """True for the components that the option ``name`` lists, shape (component,)."""
    flags = np.zeros(n_components, dtype=bool)
    for index in np.atleast_1d([] if indices is None else indices):
        if not isinstance(index, np.integer) or not -n_components <= index < n_components:
            raise ValueError(f"{name} lists {index}, not one of {n_components} components")
        flags[index] = True
    return flags


def _refuse(bad: np.ndarray, cause: str) -> None:
    if bad.any():
        exposure, detector = np.argwhere(bad)[0]
        raise ValueError(
            f"{cause} at exposure {exposure}, detector {detector} ({bad.sum()} in all); "
            "leave such data out with `mask`"
        )
