"""Reading a dense or a scipy sparse matrix as the entries of a `Design`."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._cores import Map, shares
from .._jit.kernels import compiled
from ..time_bins import places

__all__ = ["Matrix", "matrix_entries"]

Matrix: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix

_SHARE = 256  # exposures that a thread reads at a time


def matrix_entries(
    matrix: Matrix, shape: tuple[int, ...], map: Map = map
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, int, int]]:
    """The arguments of `Design.from_entries`, for those of `Design.from_matrix`."""
    n_exposures, n_detectors = shape
    is_sparse = sparse.issparse(matrix)
    array = sparse.csr_array(matrix, dtype=float) if is_sparse else np.asarray(matrix, float)
    rows = (n_exposures * n_detectors,) if is_sparse else tuple(shape)
    if array.shape[:-1] != rows:
        expected = ", ".join(str(n) for n in rows)
        raise ValueError(
            f"design has shape {array.shape}, but counts of shape {tuple(shape)} "
            f"need ({expected}, number of components)"
        )
    full = (n_exposures, n_detectors, array.shape[-1])
    if isinstance(array, np.ndarray):
        exposure, component = np.nonzero(array.any(axis=1))
        return exposure, component, array[exposure, :, component], full

    indptr, indices = array.indptr.astype(np.uint64), array.indices.astype(np.int32, copy=False)
    stored, parts = np.zeros(full[::2], bool), shares(n_exposures, _SHARE)

    def mark(part: slice) -> None:
        _mark_stored(indptr[part.start * n_detectors :], indices, n_detectors, stored[part])

    list(map(mark, parts))
    exposure, component = places(stored)
    values = np.zeros((len(exposure), n_detectors))

    def add(part: slice) -> None:
        own = values[np.searchsorted(exposure, part.start) :]
        _add_stored(indptr[part.start * n_detectors :], indices, array.data, stored[part], own)

    list(map(add, parts))
    return exposure, component, values, full


@compiled
def _mark_stored(
    indptr: np.ndarray, indices: np.ndarray, n_detectors: int, stored: np.ndarray
) -> None:
    """Flag the components that have an element in any of an exposure's rows."""
    for p in range(len(stored)):
        for i in range(indptr[p * n_detectors], indptr[(p + 1) * n_detectors]):
            stored[p, np.uint32(indices[i])] = True


@compiled
def _add_stored(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    stored: np.ndarray,
    values: np.ndarray,
) -> None:
    """Add the elements to ``values``, which has a row for each flag of ``stored``."""
    entry, n, n_detectors = np.empty(stored.shape[1], np.uint64), 0, values.shape[1]
    for p in range(len(stored)):
        for j in range(len(entry)):
            entry[j] = n
            n += stored[p, j]
        for d in range(n_detectors):
            for i in range(indptr[p * n_detectors + d], indptr[p * n_detectors + d + 1]):
                values[entry[np.uint32(indices[i])], d] += data[i]
