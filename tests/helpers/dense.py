"""Slow, plain oracles for the core, and small random problems to try them on."""

import itertools
from types import SimpleNamespace

import numpy as np


def random_problem(seed, n_exposures=30, n_detectors=8, n_components=4, steps=0.1, gaps=True):
    """Sources that step and leave the view, a background last, and dead detectors."""
    rng = np.random.default_rng(seed)
    design = rng.uniform(0, 1, (n_exposures, n_detectors, n_components)) ** 2
    design[:, :, -1] = rng.normal(1, 0.05, n_detectors)
    mask = np.ones((n_exposures, n_detectors), bool)
    if gaps:
        design[:, :, :-1] *= rng.random((n_exposures, 1, n_components - 1)) < 0.7
        mask[n_exposures // 2 :, rng.integers(n_detectors)] = False
    starts = rng.random((n_exposures, n_components)) < steps
    flux = np.cumsum(starts * rng.normal(0, 3, starts.shape), axis=0) + 5
    sigma = rng.uniform(0.5, 1.5, mask.shape)
    counts = np.einsum("pdj,pj->pd", design, flux) + rng.normal(0, sigma)
    return SimpleNamespace(counts=counts, design=design, sigma=sigma, mask=mask, starts=starts)


def dense_fit(case, starts):
    """Write out one column for each bin that is seen, and invert."""
    weight = case.mask / case.sigma
    columns = []
    for j in range(starts.shape[1]):
        label = np.cumsum(starts[:, j])
        for value in np.unique(label):
            column = case.design[:, :, j] * weight * (label == value)[:, None]
            if column.any():
                columns.append(column.ravel())
    matrix, data = np.transpose(columns), (case.counts * weight).ravel()
    flux = np.linalg.lstsq(matrix, data, rcond=None)[0]
    return SimpleNamespace(
        flux=flux,
        covariance=np.linalg.pinv(matrix.T @ matrix),
        chi2=np.sum((data - matrix @ flux) ** 2),
        log_det=np.linalg.slogdet(matrix.T @ matrix)[1],
        n_bins=len(columns),
    )


def step_columns(case):
    """For each (exposure, component), the weighted counts of a unit step there."""
    n = len(case.counts)
    weighted = case.design * (case.mask / case.sigma)[:, :, None]
    steps = np.einsum("tp,pdj->tjpd", np.triu(np.ones((n, n))), weighted)
    return steps.reshape(n, weighted.shape[2], -1)


def dense_cost(case, starts, penalty, width=None):
    """chi2 plus the penalties or, with the prior's ``width``, -2 ln of the evidence plus them."""
    matrix, data = step_columns(case)[starts].T, (case.counts * case.mask / case.sigma).ravel()
    cost = np.sum(starts * penalty)
    if width is None:
        return cost + np.sum((data - matrix @ np.linalg.lstsq(matrix, data, rcond=None)[0]) ** 2)
    variance = np.broadcast_to(np.square(width) / (2 * np.pi), starts.shape)[starts]
    covariance = np.eye(len(data)) + (matrix * variance) @ matrix.T
    return cost + data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(covariance)[1]


def all_segmentations(seen):
    """Every ``starts`` whose bins begin where their component is seen."""
    first = seen & (np.cumsum(seen, axis=0) == 1)
    free = seen & ~first
    for choice in itertools.product([False, True], repeat=int(free.sum())):
        starts = first.copy()
        starts[free] = choice
        yield starts


def visiting_problem(seed, n_visits=6, length=70, n_detectors=6, steps=0.01):
    """Two fields of two sources each, visited in turn."""
    case = random_problem(seed, n_visits * length, n_detectors, 5, steps, gaps=False)
    rng = np.random.default_rng(seed)
    field = np.arange(n_visits * length) // length % 2
    case.design[:, :, :4] *= (field[:, None] == [0, 0, 1, 1])[:, None, :]
    flux = np.cumsum(case.starts * rng.normal(0, 1, case.starts.shape), axis=0) + 5
    case.counts = np.einsum("pdj,pj->pd", case.design, flux) + rng.normal(0, case.sigma)
    return case
