"""The built-in response: against plain ray marching, and against the real files."""

import copy
import json
import pickle

import numpy as np
import pytest
from helpers import response_checks as checks
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gammapy_spiseg.instrument import Attitude, mask, materials, traced, tracing
from gammapy_spiseg.instrument.attitude import unit_vector
from gammapy_spiseg.instrument.detectors import POSITIONS
from gammapy_spiseg.instrument.grid import to_directions
from gammapy_spiseg.instrument.materials import log_log
from gammapy_spiseg.instrument.traced import TracedResponse
from gammapy_spiseg.instrument.tracing import Geometry
from gammapy_spiseg.io.calibration.read import read_response, response_from_dict

RESPONSE = TracedResponse()
SINGLES = np.arange(19)


def marched(direction, energy):
    """The lit shares, from sharp rays that start at random and cross the mask in 12 steps."""
    g, rng = Geometry(), np.random.default_rng(0)
    points = rng.uniform(-3.5, 3.5, (2, 4000))
    points = points[:, mask.hexagon_radius(*points) < g.face / 2]
    depth = rng.exponential(1 / (5.32 * log_log(materials.GERMANIUM, energy)), points.shape[1])
    depth = g.depth * (depth % 6.9)
    slope = (direction[1] + 1j * direction[2]) / direction[0] * np.exp(1j * np.radians(g.roll))

    def at(height):
        return (POSITIONS @ [1, 1j])[:, None] + [1, 1j] @ points + slope * (height + depth)

    steps = [at(g.distance + height) for height in np.arange(-1.375, 1.5, 0.25)]
    path = 0.25 * sum(mask.is_tungsten(*mask.cell_at(p.real, p.imag)) for p in steps)
    carbon, light, heavy = (
        log_log(table, energy)
        for table in (materials.CARBON, materials.ALUMINIUM, materials.TITANIUM)
    )
    inner, outer = abs(at(g.distance)), abs(at(g.distance + g.rim_height)) - g.aperture
    zones = [
        (path > 0, 18 * path * log_log(materials.TUNGSTEN, energy)),
        (inner < g.boss_radius, g.boss_column * heavy),
        (inner < g.hub_radius, g.hub_column * carbon),
        (outer < 0, 0.0),
        (outer < g.lip_width, g.lip_column * light),
        (outer < g.lip_width + g.ring_width, g.ring_column * heavy),
        (outer < tracing.FRAME_EDGE - g.aperture, g.frame_column * heavy),
    ]
    passed = np.exp(-np.select(*zip(*zones, strict=True), np.inf))
    shield = at(g.collimator_height)
    passed *= mask.hexagon_radius(shield.imag, shield.real) < g.collimator_width / 2
    passed *= at(g.ibis_height).imag < g.ibis_edge
    gain = tracing.slant_gain(g, np.array([slope]), np.array([energy]))[0, :, 0]
    return direction[0] * gain * passed.mean(axis=1)


@pytest.mark.parametrize("energy", [25.0, 70.0, 400.0, 1500.0])
def test_shadows_agree_with_sharp_rays(energy):
    offsets = [(0, 0), (1.13, -0.41), (-5.3, 3.9), (2.2, 10.6), (12.9, -3.1), (-7.7, -12.4)]
    directions = to_directions(np.array(offsets, dtype=float))
    fast = RESPONSE.shadows(directions, 1200, SINGLES) @ traced.node_weights(np.array(energy))
    plain = np.array([marched(direction, energy) for direction in directions])
    # The traced rays are blurred by 0.5 cm, which shows where a cell just covers a detector.
    assert np.std(fast - plain) < 0.025
    assert_allclose(fast, plain, atol=0.11)
    assert fast.sum() == pytest.approx(plain.sum(), rel=0.015)


def test_interpolation_in_energy():
    energy = np.geomspace(20, 2500, 40)
    directions = to_directions(np.array([(0, 0), (3.5, 1), (13, -4.0), (-9, -12)]))
    fast = tracing.trace(Geometry(), directions, traced.NODES) @ traced.node_weights(energy)
    assert_allclose(fast, tracing.trace(Geometry(), directions, energy), atol=0.035)


def test_shadows_have_no_kink_at_or_between_the_grids_nodes():
    path = np.column_stack([np.linspace(1.7, 2.3, 601), np.full(601, 0.4)])
    shadows = RESPONSE.shadows(to_directions(path), 1200, SINGLES)
    # For each square degree. A kink would give hundreds, at steps of 0.001 deg.
    assert np.abs(np.diff(shadows, 2, axis=0)).max() / 0.001**2 < 3


def test_a_slanting_ray_gains_only_on_the_sides_that_face_it():
    g = Geometry(wall_column=0, gap_gain=0)
    gain = tracing.slant_gain(g, np.array([0, 0.2]), np.array([100.0]))[..., 0]
    assert_allclose(gain[0], 1)
    outer = np.arange(19) > 6
    assert np.all((gain[1] > 1 + 1e-9) == outer & (POSITIONS[:, 0] > -7))


@pytest.mark.parametrize("energy", [20.0, 300.0, 5000.0])
def test_compton_shares_against_the_integral_over_angles(energy):
    cos = np.linspace(-1, 1, 200_001)
    left = 1 / (1 + energy / 511 * (1 - cos))
    total = np.cumsum(left**2 * (left + 1 / left - 1 + cos**2))
    shares = materials.scattered_below(np.array(energy), energy * left[::5000])
    assert_allclose(shares, total[::5000] / total[-1], atol=1e-4)


@given(st.lists(st.integers(40, 16000), min_size=3, max_size=8, unique=True))
def test_bands_add_up_and_no_event_gains_energy(half_kev):
    def rates(edges):
        true, matrix = RESPONSE.matrix(edges)
        assert matrix.min() > -1e-9
        assert not matrix[:, true[1:, None] <= edges[:-1]].any()
        return -np.diff(1 / true) @ matrix.sum(axis=0)

    edges = np.sort(half_kev) / 2
    assert rates(edges).sum() == pytest.approx(rates(edges[[0, -1]])[0], rel=5e-3)
    assert rates(edges)[0] == pytest.approx(rates(edges[:2])[0], rel=1e-6)


@given(st.floats(0, 180), st.floats(0, 360), st.floats(18, 7000))
def test_areas_are_physical_everywhere(offset, angle, energy):
    offsets = offset * np.array([[np.cos(angle), np.sin(angle)]])
    areas = checks.areas(RESPONSE, to_directions(offsets), SINGLES, [energy, 1.1 * energy])
    assert np.all((areas >= 0) & (areas < 14))
    assert offset < RESPONSE.max_offset or not areas.any()


def test_the_field_fades_out_before_max_offset():
    ring = (RESPONSE.max_offset - 0.1) * np.exp(1j * np.radians(np.arange(0, 360, 3)))
    directions = to_directions(np.column_stack([ring.real, ring.imag]))
    assert RESPONSE.shadows(directions, 1200, SINGLES).max() < 0.002


@pytest.mark.parametrize("n_pixels", [1, 300])
def test_projection_equals_the_plain_sum_whatever_was_traced_before(n_pixels):
    rng = np.random.default_rng(n_pixels)
    attitude = Attitude.from_sun(1200 + np.arange(30), *rng.normal(0, 13, (2, 30)))
    sky, shares = unit_vector(*rng.normal(0, 0.5, (2, n_pixels))), rng.random(n_pixels)
    detectors, weights = [7, 0, 18], rng.random((RESPONSE.n_basis, 2))
    traced._table.cache_clear()
    rows, values = RESPONSE.project_many(attitude, sky, shares, detectors, weights)
    traced._table.cache_clear()
    plain = sum(
        share * RESPONSE.shadows(attitude.to_instrument(one), attitude.ijd, detectors) @ weights
        for one, share in zip(sky, shares, strict=True)
    )
    assert 0 < len(rows) < 30
    assert rows.tolist() == np.flatnonzero(plain.any(axis=(1, 2))).tolist()
    assert_allclose(values, plain[rows], rtol=1e-10)


def test_it_is_the_default_and_is_stored_whole():
    assert read_response() == read_response("builtin") == RESPONSE
    changed = TracedResponse(Geometry(roll=np.float32(0.5), distance=171))
    assert changed.description.endswith("distance=171, roll=0.5)")
    assert response_from_dict(json.loads(json.dumps(changed.to_dict()))) == changed != RESPONSE
    assert pickle.loads(pickle.dumps(changed)) == changed
    assert copy.deepcopy(changed) is changed


def test_pulse_shape_events_have_their_detectors_response():
    shadows = RESPONSE.shadows([[1.0, 0, 0]], 1200, [3, 203])
    assert_allclose(shadows[0, 1], shadows[0, 0])


def test_notes_name_the_unchecked_energies():
    assert RESPONSE.notes([25, 650]) == []
    low, high = RESPONSE.notes([20, 1000])
    assert "Below 25 keV" in low
    assert "Above 700 keV" in high


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RESPONSE.matrix([10, 30]), "covers 18-8000 keV, not 10-30"),
        (lambda: RESPONSE.shadows([[1, 0, 0]], 1200, [19]), "not pseudo-detector 19"),
        (lambda: response_from_dict({"type": "builtin", "face": "x"}), "face must be a number"),
        (lambda: response_from_dict({"type": "builtin", "face": np.nan}), "face must be a number"),
        (lambda: response_from_dict({"type": "builtin", "size": 1}), "not the description"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("band", [(25, 51.5), (51.5, 106.5)])
def test_real_counts_that_were_set_aside_fit_as_with_the_official_response(shared_data, band):
    everywhere, far = checks.chi2_ratios(RESPONSE, checks.wide_crab(shared_data, "aside"), *band)
    assert everywhere < 1.05
    assert far < 1.25


def test_the_cameras_area_in_every_pointing_and_channel(shared_data):
    crab = checks.wide_crab(shared_data, "all")
    assert_allclose(checks.camera_ratios(RESPONSE, crab)[:, crab.edges[:-1] < 650], 1, atol=0.05)


def test_real_crab_spectrum(shared_data):
    crab = checks.wide_crab(shared_data, "all")
    assert checks.wide_crab_fit(RESPONSE, crab, 25, 51.5)[0] == pytest.approx(0.159, rel=0.01)
    for density, index in (
        checks.wide_crab_power_law(RESPONSE, crab),
        checks.crab_power_law(RESPONSE, shared_data),
    ):
        assert density == pytest.approx(6.60e-4, rel=0.02)
        assert index == pytest.approx(2.185, abs=0.03)


@pytest.mark.parametrize("index", [1.5, 2.15, 3.2])
def test_redistribution_against_spimodfits_matrix(shared_data, index):
    true, edges, theirs = checks.spimodfit_matrix(shared_data)
    spectrum = np.diff(true ** (1 - index)) * log_log(traced.PHOTOPEAK_AREA, true[1:])
    ratio = spectrum @ checks.redistribution(true, edges) / (spectrum @ theirs)
    assert_allclose(ratio[edges[1:] < 700], 1, atol=0.01)
    assert_allclose(ratio, 1, atol=0.03)


def test_other_products_of_the_official_response(shared_data):
    assert checks.digitised_correlation(RESPONSE, shared_data) > 0.995
    ratio, scatter = checks.camera_rings(RESPONSE, shared_data)
    assert_allclose(ratio[:7], ratio[0], rtol=0.03)
    assert scatter[: int(RESPONSE.checked_offset / 2)].max() < 0.03
    edges, model, official = checks.burst_patterns(RESPONSE, shared_data)
    assert abs(model - official)[:, edges[1:] < 900].max() < 0.05
