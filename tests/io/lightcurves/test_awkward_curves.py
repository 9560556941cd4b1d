"""Invented files in the layouts of real ones that are easy to misread."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from helpers.lightcurves import as_array, table_hdu, write_hdus

from gammapy_spiseg.external.blocks import find_blocks
from gammapy_spiseg.io.lightcurves import read_lightcurve

FOLDER = Path(__file__).parents[2] / "data/awkward"


@pytest.fixture
def read(tmp_path):
    def read(text, name="curve.txt", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return read_lightcurve(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    ("name", "n_rows", "middle", "width", "rate", "error"),
    [
        ("lat_repository_centres.csv", 5, 57000.0, 30, 4.1e-7, 3e-8),
        ("lat_repository_limit.csv", 4, 57000.0, 30, 4.1e-7, 3e-8),
        ("xrt_two_sided.qdp", 5, 56000.25, 0.02, 5.5, 0.21),
        ("xrt_two_sided.dat", 5, 56000.25, 0.02, 5.5, 0.21),
        ("two_sided_errors.csv", 3, 56000.2, 0.8, 3.1, 0.35),
        ("two_sided_errors_gammapy.csv", 3, 56000.5, 1, 3.1, 0.35),
        ("aligned_with_tabs.txt", 3, 56000.6048, 0.7842, 4.1e-10, 1.3e-11),
        ("comment_header_commas.txt", 3, 56000.2, 0.8, 31, 3),
        ("wrapped_lines.qdp", 3, 56000.5, 1, 2.76, 0.07),
        ("journal_curve.mrt", 4, 56000.25, 0.1, 12.5, 1.1),
    ],
)
def test_first_row(name, n_rows, middle, width, rate, error):
    rows = as_array(read_lightcurve(FOLDER / name))
    assert len(rows) == n_rows
    assert rows[0, :2] == pytest.approx([middle - width / 2, middle + width / 2], abs=1e-7, rel=0)
    assert rows[0, 2:] == pytest.approx([rate, error], rel=1e-9, abs=0)


@pytest.mark.parametrize("name", ["comment_header_commas.txt", "journal_curve.mrt"])
def test_millicrab(name):
    assert str(read_lightcurve(FOLDER / name)["rate"].unit) == "mCrab"


def test_counts_over_an_exposure_with_an_area():
    curve = read_lightcurve(FOLDER / "lat_aperture_exposure.fits")
    assert u.allclose(curve["rate"].quantity, [2e-6] * 11 * u.Unit("count cm-2 s-1"))
    assert curve.meta["dropped"] == {"no exposure": 1}
    assert len(find_blocks(curve).table) == 1


@pytest.mark.parametrize(
    ("name", "values", "unit"),
    [
        ("FRACEXP", [1, 0.25, 0], None),
        ("EXPOSURE", [100, 25, 0], "s"),
        ("EXPOSURE", [0.1, 0.025, 0], "ks"),
    ],
)
def test_counts_over_the_time_really_exposed(tmp_path, name, values, unit):
    columns = {"TIME": [50.0, 150, 250], "COUNTS": [400, 100, 0], "ERROR": [20.0, 10, 0]}
    header = {"HDUCLAS1": "LIGHTCURVE", "MJDREF": 55000.0, "TIMEUNIT": "s", "TIMEDEL": 100.0}
    hdu = table_hdu(columns | {name: values}, {name: unit}, **header)
    curve = read_lightcurve(write_hdus(tmp_path / "a.fits", hdu))
    np.testing.assert_allclose(as_array(curve)[:, 2:], [[4, 0.2], [4, 0.4]], rtol=1e-6)
    assert curve["rate"].unit == "count/s"


def test_zero_counts_are_measurements():
    curve = read_lightcurve(FOLDER / "zero_counts.csv")
    assert len(curve) == 12 and "8 rows have no counts" in curve.meta["notes"][0]
    assert find_blocks(curve).table["rate"].tolist() == pytest.approx([5 / 12], rel=0.1)


@pytest.mark.parametrize("mean", [0.3, 3.0])
def test_the_mean_of_few_counts_and_its_error(mean):
    counts = np.random.default_rng(0).poisson(mean, 3000)
    table = Table(
        {"mjd": 55000.5 + np.arange(3000), "rate": counts / 50, "error": counts**0.5 / 50}
    )
    *_, rate, error = as_array(read_lightcurve(table)).T
    assert np.average(rate, weights=error**-2) == pytest.approx(
        mean / 50, rel=3 / np.sqrt(3000 * mean)
    )
    assert np.sum(error**-2) ** -0.5 == pytest.approx(np.sqrt(mean / 3000) / 50, rel=0.15)


def test_zeros_in_a_bright_curve_are_gaps(read):
    curve = read("mjd,rate,error\n55000.5,400,20\n55001.5,0,0\n55002.5,900,30")
    assert curve["rate"].tolist() == [400, 900]
    assert any("taken as gaps" in note for note in curve.meta["notes"])


@pytest.mark.parametrize(
    "text",
    [
        "mjd,flux,err\n55000.5,1,1\n55001.5,< 2,-\n55002.5,3,1",
        "mjd flux err\n55000.5 1 1\n55001.5 < 2 -\n55002.5 3 1",
        "mjd;flux;err\n54999.5;\u22642,5;\n55000.5;1;1\n55002.5;3;1",
        "mjd,l_flux,flux,e_flux\n55000.5,,1,1\n55001.5,<,2,1\n55002.5,,3,1",
    ],
)
def test_upper_limits_are_counted(read, text):
    curve = read(text)
    assert curve["rate"].tolist() == [1, 3]
    assert curve.meta["dropped"] == {"only an upper limit": 1}


@pytest.mark.parametrize(
    "names",
    [
        "flux_err_lo,flux_err_hi",
        "Flux Err Minus,Flux Err Plus",
        "flux_nerr,flux_perr",
        "e_flux,E_flux",
        "Err-,Err+",
        "errn,errp",
        "flux_lower_error,flux_upper_error",
        "err_flux_low,err_flux_up",
    ],
)
def test_two_sided_errors(read, names):
    text = f"mjd,flux,{names}\n55000.5,3,-0.2,0.4"
    assert as_array(read(text))[0, 2:] == pytest.approx([3, 0.3])
    upper = {"rate": "flux", "rate_err": names.split(",")[1]}
    assert read(text, columns=upper)["rate_err"][0] == 0.4


def test_a_plain_error_comes_before_two_sided_ones(read):
    assert read("mjd,flux,flux_errn,flux_errp,flux_err\n55000.5,3,1,2,7")["rate_err"][0] == 7


def test_a_bin_need_not_be_centred_on_its_time(read):
    curve = read("READ TERR 1 2\n56000.25 0.75 -0.25 5 0.2 -0.2 ! WT")
    assert as_array(curve)[0] == pytest.approx([56000, 56001, 5, 0.2], abs=1e-9, rel=0)


def test_qdp_blocks_at_the_same_times_are_bands(read):
    blocks = [f"56000.5 0.5 {rate} 1\n56001.5 0.5 {rate} 1" for rate in (3, 8)]
    text = "READ SERR 1 2\n" + "\nNO NO NO NO\n".join(blocks)
    assert read(text)["rate"].tolist() == [3, 3]
    assert read(text, band="block 2")["rate"].tolist() == [8, 8]


def test_seconds_from_a_trigger_are_not_taken_for_days(read):
    with pytest.raises(ValueError, match="no stated origin"):
        read("READ SERR 2\n" + "\n".join(f"{t} 1 1" for t in (100, 900, 55000, 2e5, 9e5)))


def test_empty_cells_between_tabs_keep_their_place(read):
    curve = read("mjd\tbkg\trate\terror\tx\n55000.5\t\t1\t2\t9\n55001.5\t9\t3\t4\t\n")
    assert as_array(curve)[:, 2:].tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    "format", ["votable", "ascii.mrt", "ascii.rdb", "ascii.ipac", "ascii.tdat"]
)
@pytest.mark.filterwarnings("ignore")
def test_standard_formats(tmp_path, format):
    table = Table({"mjd": [55000.5, 55001.5], "rate": [1.5, -2.5], "rate_err": [0.25, 0.5]})
    table.write(tmp_path / "curve", format=format)
    expected = [[55000, 55001, 1.5, 0.25], [55001, 55002, -2.5, 0.5]]
    assert as_array(read_lightcurve(tmp_path / "curve")).tolist() == expected


def nine_columns(times, total, error):
    cells = [total, error, *[total / 3, error / 2] * 3]
    return "\n".join(" ".join(f"{x:.6f}" for x in (time, *cells)) for time in times)


WEEKS = 55203.5 + 7 * np.array([0, 1, 2, 4, 5])
ORBITS = 55203.02 + 0.0637 * np.array([0, 5, 12, 30, 33, 51, 70])
DWELLS = 55203.02 + 95 / 1440 * np.arange(8)


@pytest.mark.parametrize(
    ("name", "title", "times", "total", "error", "instrument", "seconds"),
    [
        ("a.dat", "", WEEKS, 3.5, 0.1, "MAXI/GSC", 7 * 86400),
        ("a.dat", "", ORBITS, 0.2, 0.03, "MAXI/GSC", 92 * 60),
        ("J0534+220_g_lc_1orb_all.dat", "", ORBITS, 3.5, 0.2, "MAXI/GSC", 92 * 60),
        ("a.dat", "# Instrument: MAXI\n", ORBITS, 3.5, 0.2, "MAXI/GSC", 92 * 60),
        ("a.dat", "", ORBITS + 2000, 3.5, 0.2, "MAXI/GSC", 92 * 60),
        ("a.dat", "", DWELLS, 75, 2, "RXTE/ASM", 90),
        ("maxi_j1659_asm.dat", "", DWELLS, 3.5, 0.7, "RXTE/ASM", 90),
        ("a.dat", "", DWELLS - 2000, 3.5, 0.7, "RXTE/ASM", 90),
    ],
)
def test_maxi_or_asm(read, name, title, times, total, error, instrument, seconds):
    curve = read(title + nine_columns(times, total, error), name)
    assert curve.meta["instrument"] == instrument
    np.testing.assert_allclose((curve["time_max"] - curve["time_min"]).sec, seconds, rtol=1e-4)


@pytest.mark.parametrize("times", [ORBITS, DWELLS])
def test_maxi_or_asm_is_asked_where_nothing_tells(read, times):
    with pytest.raises(ValueError, match=r"MAXI's or RXTE/ASM's.*# Instrument"):
        read(nine_columns(times, 3.5, 0.5), "MAXI_J1659-152.dat")
