import numpy as np
import pytest
from helpers.counts import Sky, grid, search
from numpy.testing import assert_allclose

from gammapy_spiseg.core.inference.bootstrap import bootstrap_errors
from gammapy_spiseg.core.options import Constraints

SKY = Sky(grid(50), [(0, 0), (3, 1)])


def test_on_fixed_bins_it_gives_the_fits_errors():
    options = {"starts": SKY.starts(10, 10), "fixed": np.ones(3, bool)}
    model = SKY.observe(np.random.default_rng(0), [1, 0], groups=0)
    fits, _ = search([model], systematic=0.03, **options)
    (errors,) = bootstrap_errors(fits, 60, constraints=Constraints(**options))
    ratio = errors[:10] / fits[0].error_stat[:10]
    assert_allclose(ratio, 1, atol=0.3)
    assert_allclose(ratio.mean(), 1, atol=0.1)


def test_a_marginal_flare_gets_a_larger_error():
    flux = np.zeros((50, 2))
    flux[20:26, 0] = 0.06
    fits, _ = search([SKY.model(SKY.expected(flux))])
    assert fits[0].starts[:, 0].sum() == 3
    done = []
    (errors,) = bootstrap_errors(fits, 40, progress=done.append)
    assert errors[1] > 1.5 * fits[0].error_stat[1]
    assert done[-1] == 1


def test_the_samples_keep_out_of_where_the_fit_was_barred():
    """Free samples would show a flare that the fit has, and barred ones a single bin."""
    flux = np.zeros((50, 2))
    flux[20:30, 0] = 0.5
    fits, _ = search([SKY.model(SKY.expected(flux))])
    barred = np.zeros((50, 3), bool)
    barred[:, 0] = True
    (free,), (kept_out,) = (bootstrap_errors(fits, 3, barred=where) for where in (None, barred))
    assert free[1] < 0.03
    assert_allclose(kept_out[1], 0.4, atol=0.03)


def test_it_is_seeded_and_needs_samples():
    fits, _ = search([SKY.observe(np.random.default_rng(1), [1, 0])])
    first, again, other = (bootstrap_errors(fits, 2, seed)[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    with pytest.raises(ValueError, match="at least 2 samples"):
        bootstrap_errors(fits, 1)
