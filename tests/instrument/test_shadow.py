"""The flat shadow model: its interface, and its agreement with the real files."""

import copy
import pickle

import numpy as np
import pytest
from helpers import response_checks as checks
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gammapy_spiseg.instrument import Attitude, ShadowResponse
from gammapy_spiseg.instrument import response as interface
from gammapy_spiseg.instrument.attitude import unit_vector
from gammapy_spiseg.instrument.grid import to_directions, to_offsets

RESPONSE = ShadowResponse()
SINGLES = np.arange(19)


def dither(n, seed=0):
    return Attitude.from_sun(
        1200 + np.arange(n), *np.random.default_rng(seed).normal(0, 11, (2, n))
    )


def plain_sum(attitude, sky, shares, detectors, weights):
    return sum(
        share * RESPONSE.shadows(attitude.to_instrument(one), attitude.ijd, detectors) @ weights
        for one, share in zip(sky, shares, strict=True)
    )


def test_real_crab_flux_and_fit(shared_data):
    flux, _, chi2 = checks.crab_flux(RESPONSE, shared_data, 50, 122.5)
    assert flux == pytest.approx(0.078, rel=RESPONSE.flux_accuracy)
    assert 1.11 < chi2 < 1.13
    assert flux == pytest.approx(0.0818, rel=0.005)  # as in release 0.1.0


def test_real_crab_spectrum(shared_data):
    density, index = checks.crab_power_law(RESPONSE, shared_data)
    assert density == pytest.approx(6.3e-4, rel=RESPONSE.flux_accuracy)
    assert 2.0 < index < 2.3
    assert (index, density / 6.55e-4) == pytest.approx((2.18, 1), abs=0.01)  # as in release 0.1.0


def test_camera_area_out_to_14_degrees(shared_data):
    ratio, scatter = checks.camera_rings(RESPONSE, shared_data)
    assert_allclose(ratio[:7], 1, atol=0.10)
    assert scatter[: int(RESPONSE.checked_offset / 2)].max() < 0.05


def test_the_camera_map_is_of_17_detectors_and_rolled_by_150_degrees(shared_data):
    fits = {
        roll: checks.map_efficiencies(RESPONSE, shared_data, roll) for roll in range(0, 360, 30)
    }
    assert min(fits, key=lambda roll: fits[roll][1]) == checks.MAP_ROLL
    weights = fits[checks.MAP_ROLL][0]
    assert weights[[2, 17]].max() < 0.05
    assert weights[checks.MAP_DETECTORS].min() > 0.8


def test_digitised_image_at_20_kev(shared_data):
    assert checks.digitised_correlation(RESPONSE, shared_data) > 0.99


def test_area_curve_behind_the_boss(shared_data):
    energy, ratio = checks.area_curve_ratio(RESPONSE, shared_data)
    assert ratio.min() > 1
    assert ratio[energy < 60].max() < 1.2
    assert ratio.max() < 1.35


def test_burst_10_degrees_off_axis_at_all_energies(shared_data):
    _, model, official = checks.burst_patterns(RESPONSE, shared_data)
    assert abs(model - official).max() < 0.08
    # Detector 12 lies wholly behind tungsten, which opens up above 600 keV.
    assert_allclose(model[9, 10:], official[9, 10:], rtol=0.3)


@pytest.mark.parametrize(
    "change",
    [
        {"distance": 168},
        {"fade": 0.03},
        {"central_cell": 1},
        {"aperture": 28},
        {"rotation": 1},
        {"face": 5},
    ],
    ids=str,
)
def test_each_parameter_matters_to_the_real_crab(shared_data, change):
    response = ShadowResponse(**change)
    assert checks.crab_flux(response, shared_data, 50, 122.5)[2] > 1.15
    assert next(iter(change)) in response.description


@given(st.floats(0, 180), st.floats(0, 360), st.floats(18, 7000))
def test_areas_are_physical_everywhere(offset, angle, energy):
    offsets = offset * np.array([[np.cos(angle), np.sin(angle)]])
    areas = checks.areas(RESPONSE, to_directions(offsets), SINGLES, [energy, 1.1 * energy])
    assert np.all((areas >= 0) & (areas < 16))
    assert offset < RESPONSE.max_offset or not areas.any()


def test_the_field_ends_inside_max_offset():
    ring = (RESPONSE.max_offset - 0.1) * np.exp(1j * np.radians(np.arange(360)))
    offsets = np.column_stack([ring.real, ring.imag])
    assert_allclose(to_offsets(to_directions(offsets)), offsets, atol=1e-12)
    assert not RESPONSE.shadows(to_directions(offsets), np.zeros(360), SINGLES).any()


@given(st.lists(st.integers(40, 16000), min_size=3, max_size=8, unique=True))
def test_bands_add_up(half_kev):
    def rates(edges):
        true, matrix = RESPONSE.matrix(edges)
        return -np.diff(1 / true) @ matrix[0]

    edges = np.sort(half_kev) / 2
    assert rates(edges).sum() == pytest.approx(rates(edges[[0, -1]])[0], rel=2e-3)


@pytest.mark.parametrize("chunk", [500, interface.CHUNK])
@pytest.mark.parametrize("n_pixels", [1, 40])
def test_projection_equals_the_plain_sum(monkeypatch, chunk, n_pixels):
    monkeypatch.setattr(interface, "CHUNK", chunk)
    rng, attitude = np.random.default_rng(n_pixels), dither(60)
    sky, shares = unit_vector(*rng.normal(0, 2, (2, n_pixels))), rng.random(n_pixels)
    arguments = sky, shares, [7, 0, 18], rng.random((RESPONSE.n_basis, 2))
    plain = plain_sum(attitude, *arguments)
    rows, values = RESPONSE.project_many(attitude, *arguments)
    assert 0 < len(rows) < 60
    assert rows.tolist() == np.flatnonzero(plain.any(axis=(1, 2))).tolist()
    assert_allclose(values, plain[rows], rtol=1e-12)


@pytest.mark.parametrize(("width", "tolerance"), [(0.3, 0.03), (5, 0.01)])
def test_a_large_template_is_close_to_the_plain_sum(width, tolerance):
    rng, attitude = np.random.default_rng(0), dither(40)
    sky = unit_vector(*rng.normal(0, width, (2, 500)))
    arguments = (
        sky,
        np.full(500, 1 / 500),
        SINGLES[::-1],
        checks.band_weights(RESPONSE, [25, 50], 2),
    )
    plain, fast = plain_sum(attitude, *arguments), np.zeros((40, 19, 1))
    rows, values = RESPONSE.project_many(attitude, *arguments)
    fast[rows] = values
    assert abs(fast - plain).max() < tolerance * plain.max()


def test_a_source_behind_the_instrument():
    rows, values = RESPONSE.project(dither(5), unit_vector(180, 0), SINGLES, np.ones((4, 2)))
    assert rows.shape == (0,)
    assert values.shape == (0, 19, 2)


def test_copies():
    assert copy.deepcopy(RESPONSE) is RESPONSE
    assert pickle.loads(pickle.dumps(RESPONSE)) == RESPONSE


def test_notes_name_the_unchecked_energies():
    assert RESPONSE.notes([25, 400]) == []
    low, high = RESPONSE.notes([20, 1000])
    assert "Below 25 keV" in low
    assert "Above 400 keV" in high


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RESPONSE.matrix([10, 30]), "covers 18-8000 keV, not 10-30"),
        (lambda: RESPONSE.matrix([50, 30]), "rising"),
        (lambda: RESPONSE.matrix([50, np.nan]), "rising"),
        (lambda: RESPONSE.check([1200], [0, 19]), "single events only, not pseudo-detector 19"),
        (lambda: RESPONSE.project(dither(2), [-1, 0, 0], [85], np.eye(4)), "pseudo-detector 85"),
        (lambda: RESPONSE.project(dither(2), [np.nan, 0, 0], [0], np.eye(4)), "not finite"),
        (lambda: ShadowResponse(distance=1.7), "distance must be a number from 150 to 200"),
        (lambda: ShadowResponse(fade="big"), "fade must be a number"),
        (lambda: ShadowResponse(aperture=np.nan), "aperture must be a number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
