import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers.lightcurves import as_array, make_curve
from hypothesis import given
from hypothesis import strategies as st

from gammapy_spiseg.external.blocks import find_blocks, map_to_exposures
from gammapy_spiseg.io.lightcurves import read_lightcurve

IJD = 55000 - 51544


def wandering(seed, n=600):
    rng = np.random.default_rng(seed)
    return make_curve(np.cumsum(rng.normal(0, 1, n)) + rng.normal(size=n))


@pytest.fixture
def gapped():
    """Three levels; a gap of 200 days between the first two, and of one day in the last."""
    start = 55000 + np.array([0, 1, 202, 203, 204, 206])
    return make_curve([1, 3, 50, 50, 90, 90], [1, 2, 1, 1, 1, 1], start, name="=Cyg \u03b1 <b>")


def test_table_is_on_real_edges(gapped):
    blocks = find_blocks(gapped, penalty=5)
    expected = [
        [55000, 55002, 1.4, 0.8**0.5],
        [55202, 55204, 50, 0.5**0.5],
        [55204, 55207, 90, 0.5**0.5],
    ]
    np.testing.assert_allclose(as_array(blocks.table), expected, rtol=1e-12)
    np.testing.assert_allclose(blocks.table["exposure"].quantity.to_value("d"), 2)
    np.testing.assert_allclose(blocks.table["chi2"], [0.8, 0, 0], atol=1e-12)
    assert blocks.table["n_rows"].tolist() == [2, 2, 2]
    assert blocks.row_block.tolist() == [0, 0, 1, 1, 2, 2]
    assert blocks.reduced_chi2 == pytest.approx(0.8 / 3)


def test_blocks_of_overlapping_rows_do_not_overlap():
    table = find_blocks(make_curve([0, 50], width=1.5), penalty=1).table
    assert as_array(table)[:, :2].tolist() == [[55000, 55001], [55001, 55002.5]]


@pytest.mark.parametrize(
    "options", [{}, {"cost": "flat"}, {"seed": 1}, {"error_scale": 1}, {"penalty": 2}]
)
@pytest.mark.parametrize("rate", [[7.0], [7.0, 7.0], [7.0] * 500, 7 + 1e-9 * np.arange(500)])
def test_flat_data_and_one_row_are_one_block(rate, options):
    blocks = find_blocks(make_curve(rate), **options)
    assert as_array(blocks.table)[:, :2].tolist() == [[55000, 55000 + len(rate)]]


@pytest.mark.parametrize("options", [{}, {"error_scale": 1}, {"seed": 99}])
def test_recipe_seldom_splits_a_steady_source(options):
    curves = [make_curve(np.random.default_rng(seed).normal(size=200)) for seed in range(60)]
    found = [find_blocks(curve, **options) for curve in curves]
    assert sum(len(blocks.table) > 1 for blocks in found) <= 4
    # So few curves cannot tell 1 % from 5 %, but the penalty can.
    usual = np.median([blocks.penalty for blocks in found])
    assert usual == find_blocks(curves[0], false_alarm=0.01).penalty


def test_false_alarm_rate_is_as_stated():
    rng = np.random.default_rng(0)
    found = [find_blocks(make_curve(rng.normal(size=100)), false_alarm=0.2) for _ in range(300)]
    assert np.mean([len(blocks.table) > 1 for blocks in found]) == pytest.approx(0.2, abs=0.05)
    assert found[0].false_alarm == pytest.approx(0.2, rel=0.02)
    assert "split it 20 % of the time" in str(found[0])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"seed": 5}, {"error_scale": 1}])
def test_recipe_brings_the_reduced_chi2_to_one(seed, options):
    blocks = find_blocks(wandering(seed), **options)
    assert blocks.reduced_chi2 == pytest.approx(1, abs=0.03)
    scan = blocks.scan([blocks.penalty / 2, blocks.penalty, 2 * blocks.penalty])
    assert scan["reduced_chi2"][0] < 1 < scan["reduced_chi2"][2]
    assert scan["n_blocks"][0] > scan["n_blocks"][1] == len(blocks.table) > scan["n_blocks"][2]


def test_seeded_recipe_is_the_papers():
    curve = wandering(0)
    blocks = find_blocks(curve, seed=4)
    noisy = np.random.default_rng(4).normal(curve["rate"], 8**0.5)
    direct = find_blocks(make_curve(noisy, 3.0), penalty=blocks.penalty)
    np.testing.assert_array_equal(blocks.row_block, direct.row_block)
    assert blocks.reduced_chi2 == pytest.approx(
        direct.table["chi2"].sum() / (600 - len(direct.table))
    )
    assert blocks.table["rate"][0] == pytest.approx(curve["rate"][blocks.row_block == 0].mean())


def test_default_recipe_is_repeatable_and_typical_of_the_papers():
    curve = wandering(1)
    blocks = find_blocks(curve)
    np.testing.assert_array_equal(blocks.row_block, find_blocks(curve).row_block)
    noisy = [find_blocks(curve, seed=seed).penalty for seed in range(15)]
    assert blocks.penalty == pytest.approx(np.median(noisy), rel=0.25)
    assert len(blocks.table) < len(find_blocks(curve, error_scale=1).table) / 2


def test_spi_is_not_scaled_to_itself():
    assert find_blocks(make_curve([1, 2], instrument="INTEGRAL/SPI")).error_scale == 1
    assert find_blocks(make_curve([1, 2], instrument="INTEGRAL/ISGRI")).error_scale == 3


def test_says_when_the_recipe_cannot_reach_one():
    blocks = find_blocks(wandering(0), min_length=200)
    assert blocks.table["n_rows"].min() >= 200 and blocks.reduced_chi2 > 1.5
    assert "no penalty brings" in blocks.notes[0]


def test_precise_curve_gets_advice_on_a_floor():
    curve = make_curve([100, 103, 100, 103], 0.1)
    assert "error_floor" in find_blocks(curve).notes[0]
    floored = find_blocks(curve, error_floor=0.03)
    assert (len(floored.table), floored.notes) == (1, [])


def test_image_space_bins_on_the_simulated_gx339_field(shared_data):
    from benchmarks import image_space

    field = image_space.fields.make_field("gx339")
    problem = image_space.Problem(field.counts, field.design, field.sigma)
    curves = image_space.external_curves(field, problem, np.random.default_rng(0))
    starts = image_space.image_starts(field, curves)
    assert image_space.central_agreement(problem, starts, curves[0][1]).correlation >= 0.98
    assert image_space.fields.score(field, starts)["reduced_chi2"] < 1.2


def test_exposures_map_by_mid_time(gapped):
    blocks = find_blocks(gapped, penalty=5)
    days = np.array([-1, 0, 1.9, 2, 100, 202, 203.999, 204, 205.5, 206.9, 207])
    starts, covered = map_to_exposures(blocks, IJD + days)
    assert days[starts].tolist() == [-1, 0, 2, 202, 204, 207]
    assert days[~covered].tolist() == [-1, 2, 100, 207]


def test_a_short_gap_goes_with_the_nearer_row():
    blocks = find_blocks(make_curve([0, 50], start=[55000, 55000.5], width=0.1), penalty=1)
    starts, covered = map_to_exposures(blocks, IJD + np.array([0.05, 0.29, 0.31, 0.55]))
    assert starts.tolist() == [True, False, True, False] and covered.all()
    assert map_to_exposures(blocks, [])[0].shape == (0,)


@given(st.integers(0, 1000))
def test_rows_map_to_their_own_blocks(seed):
    rng = np.random.default_rng(seed)
    start = 55000 + np.cumsum(rng.choice([0.03, 0.05, 9], 40))
    curve = make_curve(rng.normal(0, 2, 40), start=start, width=0.03)
    blocks = find_blocks(curve, penalty=4)
    for offset in (0, 0.015):
        starts, covered = map_to_exposures(blocks, start - 51544 + offset)
        assert covered.all()
        np.testing.assert_array_equal(np.cumsum(starts) - 1, blocks.row_block)


@pytest.mark.parametrize("name", ["b.ecsv", "b.fits", "b.fits.gz", "b.csv"])
def test_written_table_reads_back(gapped, tmp_path, name):
    blocks = find_blocks(gapped, penalty=5)
    blocks.write(tmp_path / name)
    again = read_lightcurve(tmp_path / name)
    np.testing.assert_allclose(as_array(again), as_array(blocks.table), rtol=1e-14)
    assert again.meta["name"] == (None if name == "b.csv" else gapped.meta["name"])
    if name == "b.ecsv":
        assert Table.read(tmp_path / name).meta["spiseg_version"] == 1
    elif name != "b.csv":
        assert fits.getheader(tmp_path / name, "BLOCKS")["PENALTY"] == 5
    with pytest.raises(FileExistsError):
        blocks.write(tmp_path / name)


@pytest.mark.parametrize(
    ("curve", "options", "message"),
    [
        (make_curve([1])[:0], {}, "no rows"),
        (Table({"rate": [1]}), {}, "read_lightcurve"),
        (make_curve([1, 2])[::-1], {}, "out of order"),
        (make_curve([1, np.nan]), {}, "without a value"),
        (make_curve([1, 2]), {"penalty": -1}, "penalty"),
        (make_curve([1, 2]), {"penalty": 1, "false_alarm": 0.1}, "not both"),
        (make_curve([1, 2]), {"false_alarm": 5}, "(?i)false.alarm|probability"),
        (make_curve([1, 2]), {"error_floor": 5}, "error_floor"),
        (make_curve([1, 2]), {"error_scale": 0}, "error_scale"),
        (make_curve([1, 2]), {"cost": "l1"}, "unknown cost"),
    ],
)
def test_bad_input(curve, options, message):
    with pytest.raises(ValueError, match=message):
        find_blocks(curve, **options)
