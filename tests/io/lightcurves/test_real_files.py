"""The missions' own files. Expected times were worked out from each file's raw numbers."""

import re
import shutil

import numpy as np
import pytest
from astropy.stats import bayesian_blocks
from astropy.table import Table
from helpers.lightcurves import as_array

from gammapy_spiseg.external.blocks import find_blocks
from gammapy_spiseg.external.coverage import ijd_edges, nearest_row
from gammapy_spiseg.io.lightcurves import read_lightcurve
from gammapy_spiseg.io.osa.read import read_osa

GX339 = "isgri_scw/ts_isgri_255.706_-48.790_20-35keV"
CRAB = "isgri_scw/ts_isgri_83.633_22.014_20-35keV"
GX339_START = 4550794967.185269 / 86400
# file: rows kept, start of the first (MJD), its width (s), its rate, source
FILES = {
    "bat_daily_fits/Crab.lc.fits": (5819, 53414, 86400, 0.21864885, "Crab"),
    "bat_daily_fits/CygX-1.lc.fits": (7106, 53416, 86400, 0.10544327, "Cyg X-1"),
    "bat_daily_txt/Crab_SWIFT_BAT.dat": (4087, 53414, 86400, 0.21864885, "Crab"),
    "bat_daily_txt/a0535_BAT_complete_daily.txt": (4881, 53414, 86400, 0.00911224, "1A 0535+262"),
    "gammapy_fluxpoints/pks2155_hess_lc.fits": (34, 53945.85492111, 600, 1.305482e-10, None),
    "gbm_occ/CRAB_GBM_occ_fluxhist_auto.txt": (3137, 54690.042914, 86037.98, 1002.184937, None),
    "isgri_osa/isgri_query_lc.fits": (2, 51544 + 1169.97884473, 1000, 20.148956, "OAO 1657-415"),
    f"{GX339}.fits": (6403, GX339_START, 2849.89, 2.22168756, None),
    f"{GX339}.qdp": (6403, GX339_START, 2849.89, 2.22168756, None),
    f"{CRAB}.qdp": (5133, 52677.2815213, 4316.91, 155.0949, "Crab"),
    "jemx_osa/Rapid_burster_jmx1_3to25keV_5s.fits": (
        3798, 51544 + 7383.43347803 - 2.5 / 86400, 5, -1.5865, "MXB 1730-335"
    ),
    "jemx_osa/jemx_query_lc.fits.gz": (96, 51544 + 1322.71895652 - 10 / 86400, 20, 131.6843, None),
    "maxi/J1958+352_g_lc_1day_all.dat": (3559, 55057, 86400, 1.318419, None),
    "maxi/Swift_J1727_6.0-20.0keV_gsclc.dat": (289, 60157.019167, 83872.97, 0.014457, None),
    "maxi/bat_gsc_MXB_1730-335_1day.txt": (4574, 55058, 86400, 0.015, None),
    "ogip_rate/std2_ao9_01_00.lc": (
        651, 49353.000696574 + 359241139.37843 / 86400, 16, 2526.6875, "CYG_X-2"
    ),
    "rxte_asm/daily_lc.tsv": (5040, 50087, 86400, 0.951, None),
}  # fmt: skip
TEXT_FILES = [name for name in FILES if name.endswith((".dat", ".txt", ".tsv", ".qdp"))]


@pytest.fixture
def folder(shared_data):
    return shared_data / "lightcurves"


@pytest.mark.parametrize("name", FILES)
def test_reads_by_content_with_the_right_times(folder, tmp_path, name):
    n_rows, start, seconds, rate, source = FILES[name]
    curve = read_lightcurve(shutil.copyfile(folder / name, tmp_path / "renamed"))
    rows = as_array(curve)
    assert curve.colnames == ["time_min", "time_max", "rate", "rate_err"]
    assert (len(curve), curve.meta["name"], curve["time_min"].scale) == (n_rows, source, "tt")
    assert rows[0, 0] == pytest.approx(start, abs=1e-7)
    assert (rows[0, 1] - rows[0, 0]) * 86400 == pytest.approx(seconds, abs=0.02)
    assert rows[0, 2] == pytest.approx(rate, rel=1e-5, abs=0)
    assert np.all(np.diff(rows[:, 0]) > 0)
    assert not any("overlap" in note for note in curve.meta["notes"])


def test_curve_without_errors_is_refused(folder):
    with pytest.raises(ValueError, match=r"grs1915comp.asc: no errors.*columns option"):
        read_lightcurve(folder / "rxte_asm/grs1915comp.asc")


def test_fits_and_qdp_agree(folder):
    one, other = (read_lightcurve(folder / f"{GX339}.{end}") for end in ("fits", "qdp"))
    np.testing.assert_allclose(as_array(one), as_array(other), rtol=0, atol=1e-9)
    assert (other.meta["ra"], other.meta["dec"]) == (one.meta["ra"], -48.79)


def test_isgri_rows_start_with_spi_pointings(folder, shared_data):
    """The file states no time scale. Read as UTC, every row would start 64 s later."""
    pointings = read_osa(shared_data / "spi/crab_0044").pointings
    curve = read_lightcurve(folder / f"{CRAB}.qdp")
    rows = nearest_row(curve, np.array(pointings["tstart"] + pointings["tstop"]) / 2)
    delay = 86400 * (ijd_edges(curve)[0][rows] - pointings["tstart"])
    assert np.mean((delay > -1) & (delay < 40)) > 0.8


def test_faulty_bat_days_do_not_carry_the_mean(folder):
    path = folder / "bat_daily_fits/CygX-1.lc.fits"
    kept, raw = read_lightcurve(path), read_lightcurve(path, min_error=0)
    assert 58571 in raw["time_min"].mjd and 58571 not in kept["time_min"].mjd
    assert "carry most of the weight" in raw.meta["notes"][-1]
    assert np.average(kept["rate"], weights=kept["rate_err"].value ** -2) > 0.04
    assert sorted(kept.meta["dropped"].values()) == [2, 4]


def test_bat_days_survive_dropping_columns(folder, tmp_path):
    table = Table.read(folder / "bat_daily_fits/Crab.lc.fits", unit_parse_strict="silent")
    table = table["TIME", "RATE", "ERROR"][:9]
    table.meta["comments"] = ["Swift-BAT daily average light curve for Crab"]
    table.write(tmp_path / "cut.txt", format="ascii")
    for origin in (table, tmp_path / "cut.txt"):
        assert as_array(read_lightcurve(origin))[0, :2].tolist() == [53414, 53415]


def test_copies_do_not_shrink_errors(folder):
    curve = read_lightcurve(folder / "jemx_osa/Rapid_burster_jmx1_3to25keV_5s.fits")
    assert curve["rate_err"][0] == pytest.approx(6.6886997)
    assert len(curve) + sum(curve.meta["dropped"].values()) == 54149


@pytest.mark.parametrize(
    ("name", "band", "first_rate"),
    [
        ("maxi/J1958+352_g_lc_1day_all.dat", "10-20", 0.215086),
        ("maxi/J1958+352_g_lc_1day_all.dat", 1, 0.554480),
        ("gbm_occ/CRAB_GBM_occ_fluxhist_auto.txt", (25, 50), 1124.607178),
        ("maxi/bat_gsc_MXB_1730-335_1day.txt", "bat ch1", 0.000330),
    ],
)
def test_bands(folder, name, band, first_rate):
    assert read_lightcurve(folder / name, band=band)["rate"][0] == first_rate


def as_spreadsheet(text, separator, *, indent):
    """Split at blanks into cells, and save with every row padded to the longest."""
    rows = [
        re.split(r"\s+", line.rstrip() if indent else line.strip()) for line in text.split("\n")
    ]
    width = max(map(len, rows))
    if separator == ";":
        rows = [[re.sub(r"^([-+]?\d+)\.(\d[-+E\d]*)$", r"\1,\2", c) for c in row] for row in rows]
    rows = [[f'"{cell}"' if separator in cell else cell for cell in row] for row in rows]
    return "\n".join(separator.join(row + [""] * (width - len(row))) for row in rows)


SAVERS = {
    "notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode": lambda text: as_spreadsheet(text, "\t", indent=True).encode("utf-16"),
    "csv": lambda text: as_spreadsheet(text, ",", indent=False).encode(),
    "indented csv": lambda text: as_spreadsheet(text, ",", indent=True).encode(),
    "decimal comma": lambda text: as_spreadsheet(text, ";", indent=False).encode("cp1252"),
    "one cell a line": lambda text: "\n".join(f'"{line}"' for line in text.split("\n")).encode(),
}


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("name", TEXT_FILES)
def test_saved_again_gives_the_same_table(folder, tmp_path, name, saver):
    text = "\n".join((folder / name).read_text().split("\n")[:130])
    (tmp_path / "plain").write_text(text)
    (tmp_path / "saved").write_bytes(SAVERS[saver](text))
    plain, saved = read_lightcurve(tmp_path / "plain"), read_lightcurve(tmp_path / "saved")
    np.testing.assert_array_equal(as_array(saved), as_array(plain))
    assert (saved.meta["name"], saved.meta["ra"]) == (plain.meta["name"], plain.meta["ra"])


def test_bat_text_without_its_header(folder, tmp_path):
    lines = (folder / "bat_daily_txt/a0535_BAT_complete_daily.txt").read_text().split("\n")
    (tmp_path / "whole").write_text("\n".join(lines[:900]))
    (tmp_path / "cut").write_text("\n".join(lines[5:900]))
    whole, cut = read_lightcurve(tmp_path / "whole"), read_lightcurve(tmp_path / "cut")
    np.testing.assert_array_equal(as_array(cut), as_array(whole))
    assert cut.meta["dropped"]["DATA_FLAG not 0"] > 0
    assert np.mean(cut["rate"] < 0) > 0.1


@pytest.mark.parametrize(("scale", "n_blocks"), [(1, 269), (3, 71)])
def test_blocks_of_gx339(folder, scale, n_blocks):
    curve = read_lightcurve(folder / f"{GX339}.fits")
    assert len(find_blocks(curve, penalty=np.log(6403), error_scale=scale).table) == n_blocks


@pytest.mark.parametrize(
    "name", [f"{GX339}.fits", "bat_daily_fits/CygX-1.lc.fits", "rxte_asm/daily_lc.tsv"]
)
def test_blocks_equal_astropy(folder, name):
    curve = read_lightcurve(folder / name)[:3000]
    row = np.arange(len(curve))
    # Astropy's fitness is half a chi2.
    edges = bayesian_blocks(row, curve["rate"], curve["rate_err"], "measures", ncp_prior=4)
    found = find_blocks(curve, penalty=8)
    assert len(found.table) > 10
    np.testing.assert_array_equal(found.row_block, np.searchsorted(edges[1:-1], row))


def test_error_floor_removes_most_of_the_crabs_blocks(folder):
    curve = read_lightcurve(folder / "bat_daily_fits/Crab.lc.fits")
    bare, floored = (find_blocks(curve, false_alarm=0.01, error_floor=f) for f in (0, 0.15))
    assert len(floored.table) < len(bare.table) / 5
