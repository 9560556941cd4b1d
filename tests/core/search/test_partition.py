import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit

from gammapy_spiseg.core.search.partition import default_width, partition, partition_chi2


def block_cost(value, error, width):
    weight = error**-2.0
    chi2 = np.sum(weight * (value - np.average(value, weights=weight)) ** 2)
    return chi2 if width is None else chi2 + np.log(weight.sum() * width**2 / (2 * np.pi))


def total_cost(starts, value, error, penalty, width):
    blocks = np.split(np.arange(len(value)), np.flatnonzero(starts)[1:])
    return sum(block_cost(value[rows], error[rows], width) + penalty for rows in blocks)


def unpruned_cost(value, error, penalty, min_length, width):
    """The paper's recursion, trying every start."""
    best = np.full(len(value) + 1, np.inf)
    best[0] = 0
    for end in range(min(min_length, len(value)), len(value) + 1):
        w, x = error[:end][::-1] ** -2.0, (value[:end] - value[end - 1])[::-1]
        w, x = w.astype(np.longdouble), x.astype(np.longdouble)
        cost = np.cumsum(w * x**2) - np.cumsum(w * x) ** 2 / np.cumsum(w)
        if width is not None:
            cost += np.log(np.cumsum(w) * width**2 / (2 * np.pi))
        best[end] = (best[:end][::-1] + cost)[min(min_length, end) - 1 :].min() + penalty
    return best[-1]


def random_series(rng, n):
    error = rng.lognormal(0, rng.choice([0, 0.3, 2]), n)
    levels = rng.normal(0, rng.choice([0, 0.5, 3]), n + 1)
    value = levels[np.cumsum(rng.random(n) < rng.choice([0.02, 0.3]))]
    value = (
        value + rng.choice([0, 0.05]) * np.arange(n) + rng.choice([0, 1, 1]) * rng.normal(0, error)
    )
    return (np.round(value) if rng.random() < 0.2 else value), error


@pytest.mark.parametrize("cost", ["chi2", "flat"])
@settings(max_examples=250)
@given(
    seed=st.integers(0, 2**32),
    n=st.integers(1, 300),
    penalty=st.sampled_from([0, 0.5, 2, 6, 20]),
    min_length=st.sampled_from([1, 1, 2, 3, 7, 40]),
    width=st.sampled_from([0.3, 5, 100]),
)
def test_equals_the_unpruned_recursion(cost, seed, n, penalty, min_length, width):
    value, error = random_series(np.random.default_rng(seed), n)
    width = width if cost == "flat" else None
    starts = partition(value, error, penalty, cost=cost, min_length=min_length, width=width)
    assert starts[0]
    assert np.diff(np.flatnonzero(starts), append=n).min() >= min(min_length, n)
    expected = unpruned_cost(value, error, penalty, min_length, width)
    assert total_cost(starts, value, error, penalty, width) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("cost", ["chi2", "flat"])
def test_smooth_trend_keeps_many_starts_alive(cost):
    value, error = np.linspace(0, 1, 1500) ** 2, np.ones(1500)
    width = default_width(value, error) if cost == "flat" else None
    found = total_cost(partition(value, error, 3, cost=cost), value, error, 3, width)
    assert found == pytest.approx(unpruned_cost(value, error, 3, 1, width), abs=1e-6)


@pytest.mark.parametrize("cost", ["chi2", "flat"])
@pytest.mark.parametrize(("unit", "offset"), [(1e-200, 0), (1e180, 0), (1, 1e9)])
def test_blocks_do_not_depend_on_unit_or_offset(cost, unit, offset):
    rng = np.random.default_rng(1)
    error = rng.uniform(0.5, 2, 400)
    value = rng.normal(np.repeat(rng.normal(0, 3, 20), 20), error)
    expected = partition(value, error, 6, cost=cost)
    assert expected.sum() > 10
    assert np.array_equal(partition(value * unit + offset, error * unit, 6, cost=cost), expected)


@pytest.mark.parametrize(("cost", "penalty"), [("chi2", 1e-3), ("flat", 0), ("flat", 5)])
@pytest.mark.parametrize("error", [1.0, 1e-20])
@pytest.mark.parametrize("n", [1, 2, 20_000])
def test_equal_values_are_one_block(cost, penalty, error, n):
    starts = partition(np.full(n, 0.3), np.full(n, error), penalty, cost=cost)
    assert np.flatnonzero(starts).tolist() == [0]


def test_a_few_tiny_errors_do_not_blind_the_rest():
    value, error = np.repeat([1.0, 5.0, 9.0], 30), np.ones(90)
    error[3] = 1e-12
    assert np.flatnonzero(partition(value, error, 5)).tolist() == [0, 30, 60]


def test_kernel_runs_inside_compiled_code():
    @njit
    def n_blocks(value, error):
        return partition_chi2(1 / error**2, value / error**2, 4.0, 2).sum()

    assert n_blocks(np.repeat([0.0, 9, 2], 5), np.full(15, 0.5)) == 3
    assert n_blocks(np.empty(0), np.empty(0)) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"value": [], "error": []}, "not empty"),
        ({"error": [1.0]}, "one length"),
        ({"value": [1, np.nan]}, "finite"),
        ({"error": [1, 0]}, "above zero"),
        ({"error": [1, np.nan]}, "above zero"),
        ({"error": [1, 1e-200]}, "smallest error"),
        ({"penalty": -1}, "penalty"),
        ({"penalty": np.nan}, "penalty"),
        ({"min_length": 0}, "min_length"),
        ({"min_length": 1.5}, "min_length"),
        ({"cost": "l1"}, "chi2, flat"),
        ({"width": 1.0}, "cost='flat'"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        partition(**{"value": [1, 2], "error": [1, 1], "penalty": 1, **change})
