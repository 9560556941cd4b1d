"""Datasets split by time, and Gammapy's own light curves from them."""

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from gammapy.estimators import LightCurveEstimator
from gammapy.modeling import Fit
from helpers.spi_fields import dense_profile, field, plain_counts

from gammapy_spiseg import SPIDataset
from gammapy_spiseg.core.counts.fit import fit_counts

BAND = [25, 50] * u.keV


def light_curve(pieces, **options):
    curve = LightCurveEstimator(energy_edges=BAND, source="target", **options).run(pieces)
    return curve.flux.data.ravel(), curve.flux_err.data.ravel()


def field_fit(dataset, first_exposures):
    """The target's fluxes and errors when the whole field is solved at once."""
    starts = np.zeros((len(dataset.pointings), 3), bool)
    starts[first_exposures, 0] = starts[:, 2] = True
    fit = fit_counts(dataset.counts_model(*BAND), starts)
    return fit.flux[: len(first_exposures)], fit.error[: len(first_exposures)]


def test_a_piece_has_the_likelihood_of_all_the_data():
    dataset = field(12, energy_edges=(25, 50))
    piece = dataset.split_by_time("exposure")[5]
    assert piece.data_shape[0] == 1
    target, neighbour = (plain_counts(dataset, model) for model in dataset.sources)
    inside = np.eye(12)[..., None, None]
    free = [neighbour, *(target * inside[n] for n in range(12) if n != 5)]
    amplitude, found, exact = dataset.models[0].spectral_model.amplitude, [], []
    for factor in (0.6, 0.8, 1.1):
        amplitude.value = 3e-4 * factor
        found.append(piece.stat_sum())
        exact.append(dense_profile(dataset, factor * target * inside[5], free))
    assert np.diff(found) == pytest.approx(np.diff(exact), rel=0.02)
    assert np.abs(np.diff(exact)).max() > 5


def test_stock_light_curve_equals_the_fit_of_the_whole_field():
    """One bin is a single exposure, and the edges cut through exposures."""
    dataset = field(offset=0.7)
    dataset.models[0].datasets_names = ["spi"]
    edges = dataset.gti.time_start[[0, 10, 11, 29]] + [5, 5, 5, 25] * u.min
    intervals = [edges[i : i + 2].utc for i in range(3)]
    pieces = dataset.split_by_time(intervals)
    assert pieces.names == ["spi-0", "spi-1", "spi-2"]
    flux, error = light_curve(pieces, time_intervals=intervals)
    expected, expected_error = field_fit(dataset, [0, 10, 11])
    assert (flux - expected) / error == pytest.approx(0, abs=0.05)
    assert error == pytest.approx(expected_error, rel=0.02)


def test_pieces_are_stacked_exactly_and_a_joint_fit_is_warned_of(caplog):
    dataset = field(12, offset=0.5, energy_edges=(25, 50))
    pieces = dataset.split_by_time(2 * u.h)
    whole = [Time([dataset.gti.time_start[0], dataset.gti.time_stop[-1]])]
    light_curve(pieces)
    stacked = light_curve(pieces, time_intervals=whole, stack_over_time_interval=True)
    assert np.ravel(stacked) == pytest.approx(np.ravel(field_fit(dataset, [0])), rel=0.02)
    assert "fitted together" not in caplog.text
    assert light_curve(pieces, time_intervals=whole)[1] < 0.9 * stacked[1]
    assert "fitted together" in caplog.text


def test_the_bins_and_mask_of_the_whole_reach_its_pieces():
    dataset = field()
    span = [Time([dataset.gti.time_start[0], dataset.gti.time_stop[-1]])]
    dataset.time_bins = {"neighbour": 3 * u.h, "background": 5 * u.h}
    dataset.mask_fit = np.random.default_rng(0).random(dataset.data_shape) > 0.1
    (piece,) = dataset.split_by_time(span)
    assert piece.stat_sum() == pytest.approx(dataset.stat_sum(), abs=1e-6)
    halves = piece.split_by_time(8 * u.h)
    assert SPIDataset.join(halves).stat_sum() == pytest.approx(dataset.stat_sum(), abs=0.05)


def test_a_faked_piece_is_fitted_to_its_own_counts():
    piece = field().split_by_time(4 * u.h)[1]
    amplitude = piece.models[0].spectral_model.amplitude
    amplitude.value = 1e-3
    piece.fake(0)
    assert Fit().run(piece).success
    assert amplitude.value == pytest.approx(1e-3, abs=4 * amplitude.error)


def test_bad_intervals_are_refused():
    dataset = field(4)
    with pytest.raises(ValueError, match="no exposure lies in"):
        dataset.split_by_time([Time(["2010-01-01", "2010-01-02"])])
    with pytest.raises(ValueError, match="overlap"):
        dataset.split_by_time([[52700, 52702], [52701, 52703]])
