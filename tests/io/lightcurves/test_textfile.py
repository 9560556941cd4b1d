"""Users' own tables, and the missions' text layouts, written here."""

import gzip

import astropy.units as u
import numpy as np
import pytest
from helpers.lightcurves import as_array
from hypothesis import given
from hypothesis import strategies as st

from gammapy_spiseg.io.lightcurves import read_lightcurve

TT_MINUS_UTC = 66.184 / 86400  # in 2009
VALUES = [(1.5, 0.25), (-2.5, 0.5), (3.5, 0.75)]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "curve.txt").write_text(text, encoding="utf-8")
        return read_lightcurve(tmp_path / "curve.txt", **options)

    return read


def table(header, times, separator=","):
    rows = [separator.join(map(str, (t, *pair))) for t, pair in zip(times, VALUES, strict=True)]
    return "\n".join([header, *rows])


def check(curve, start, width=1.0):
    start = start + width * np.arange(3)
    expected = np.column_stack([start, start + width, VALUES])
    np.testing.assert_allclose(as_array(curve), expected, rtol=0, atol=1e-8)


MJD = [55000.5, 55001.5, 55002.5]


@pytest.mark.parametrize(
    "header",
    [
        "",
        "MJD,Rate,Error",
        "TIME,FLUX,FLUX_ERR",
        "# t,y,dy",
        "Time (MJD),Count Rate (cts/s),Count Rate Error (cts/s)",
        "time,CountRate,CountRateErr",
        "Cyg X-1 seen by us\n\nmjd,flux,+/-\n",
        "mjd,F20,e_F20",
        "mjd,mCrab,sigma",
        "Zeit,Fluss,Fehler",
    ],
)
def test_headers(read, header):
    check(read(table(header, MJD)), 55000)


@given(
    separator=st.sampled_from([",", ";", "\t", " ", "   ", " | "]),
    comma=st.booleans(),
    order=st.permutations(range(4)),
    rows=st.permutations(range(3)),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    above=st.sampled_from(["", "My source\n\n", "# made in 2020\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "gzip"]),
)
def test_any_spelling(
    tmp_path_factory, separator, comma, order, rows, case, above, newline, encoding
):
    cells = [["mjd", "rate", "rate_err", "other"], *([MJD[i], *VALUES[i], 7] for i in rows)]
    text = newline.join(case(separator.join(str(row[i]) for i in order)) for row in cells)
    text = above + (text.replace(".", ",") if comma and separator != "," else text)
    path = tmp_path_factory.mktemp("curve") / "curve"
    path.write_bytes(gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding))
    check(read_lightcurve(path), 55000)


@pytest.mark.parametrize(
    ("name", "first", "options"),
    [
        ("IJD", 3456.5, {}),
        ("time [IJD]", 3456.5, {}),
        ("time", 3456.5, {"time_format": "IJD"}),
        ("JD", 2455001.0, {}),
        ("time", 2455001.0, {}),
        ("JD - 2450000", 5001.0, {}),
        ("MJD-55000", 0.5, {}),
        ("Time (days since MJD 54000)", 1000.5, {}),
        ("Modified Julian Date", 55000.5, {}),
    ],
)
def test_counts_of_days(read, name, first, options):
    check(read(table(f"{name},rate,error", first + np.arange(3)), **options), 55000)


def test_seconds_from_an_origin(read):
    text = table("time,rate,error", [43200, 129600, 216000])
    check(read(text, time_format="s since MJD 55000"), 55000)


@pytest.mark.parametrize(
    "pattern",
    [
        "2009-06-{}",
        "2009-06-{}T12:00:00",
        "2009-06-{} 12:00",
        "2009-06-{}T12:00:00.000Z",
        "2009-06-{}T08:30:00-03:30",
        "2009/06/{}",
        "{}.06.2009",
        "{}/06/2009 12:00:00",
        "6/{}/2009 12:00 PM",
        "{} Jun 2009",
        "{}-Jun-2009",
        '"June {}, 2009"',
    ],
)
def test_dates_are_utc(read, pattern):
    text = table("date,rate,error", map(pattern.format, (18, 19, 20)))
    check(read(text), 55000 + TT_MINUS_UTC)
    check(read(text, time_scale="tt"), 55000)


@pytest.mark.parametrize("header", ["", "date rate error", "date time rate error"])
def test_time_of_day_in_its_own_column(read, header):
    times = [f"2009-06-{day} 18:00:00" for day in (18, 19, 20)]
    check(read(table(header, times, " ")), 55000.25 + TT_MINUS_UTC)


def test_day_or_month_first(read):
    text = table("date,rate,error", ["01/07/2009", "02/07/2009", "03/07/2009"])
    with pytest.raises(ValueError, match=r"line 2: '01/07/2009'.*time_format"):
        read(text)
    check(read(text, time_format="dmy"), 55013 + TT_MINUS_UTC)


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("tstart,tstop", "{start},{stop}", {}),
        ("MJD start,MJD end", "{start},{stop}", {}),
        ("mjd,mjd_err", "{middle},0.125", {}),
        ("mjd,width", "{middle},0.25", {}),
        ("mjd,duration", "{middle},21600", {}),
        ("start,duration (h)", "{start},6", {}),
        ("start,duration_s", "{start},21600", {}),
        ("mjd,x", "{middle},9", {"bin_width": 6 * u.h}),
        ("mjd,x", "{middle},0.125", {"columns": {"half_width": "x"}}),
        ("mjd,x", "{start},9", {"columns": {"time_min": "mjd"}}),
    ],
)
def test_widths(read, header, cells, options):
    starts = 55000 + 0.25 * np.arange(3)
    times = [cells.format(start=t, middle=t + 0.125, stop=t + 0.25) for t in starts]
    check(read(table(f"{header},rate,error", times), **options), 55000, 0.25)


def test_guessed_widths_leave_gaps_open_and_never_overlap(read):
    times = [55000.1, 55000.3, 55003, 55006, 55009.5, 55300]
    curve = read("mjd,rate,error\n" + "\n".join(f"{t},1,1" for t in times))
    start, stop = as_array(curve).T[:2]
    assert np.all(stop - start <= 1 + 1e-9) and np.all(stop[:-1] <= start[1:] + 1e-9)
    assert "bin_width" in curve.meta["notes"][0]


def test_one_row(read):
    assert as_array(read("mjd,rate,error\n55000.5,1,2")).tolist() == [[55000, 55001, 1, 2]]


def test_several_sources_and_bands_in_one_table(read):
    curves = [("Crab", "20-40", 9), ("Cyg X-1", "20-40", 5), ("Cyg X-1", "40-80", 1)]
    rows = [
        f"{source},{band},{t},{rate * factor},{error}"
        for source, band, factor in curves
        for t, (rate, error) in zip(MJD, VALUES, strict=True)
    ]
    text = "\n".join(["source,band,mjd,rate,error", *rows]).replace("Cyg X", "cyg\u00a0X", 1)
    check(read(text, source="cygx1", band=[40, 80] * u.keV), 55000)
    first = read(text, source="Cyg X-1")
    assert first["rate"].tolist() == [7.5, -12.5, 17.5]
    assert "'20-40', '40-80' (option band)" in first.meta["notes"][-1]
    with pytest.raises(ValueError, match=r"holds 'Crab'.*source option"):
        read(text)
    with pytest.raises(ValueError, match="band 3-5 is not one of '20-40'"):
        read(text, source="Crab", band="3-5")


@pytest.mark.parametrize(
    ("header", "options", "expected"),
    [
        ("bkg,bkg_err,rate,err", {}, (3, 4)),
        ("rate,stat_err,sys_err,error", {}, (1, 4)),
        ("rate,bkg,bkg_err,error", {}, (1, 4)),
        ("soft,err,hard,err", {"band": "hard"}, (3, 4)),
        ("rate_a,rate_b,err_a,err_b", {"band": 1}, (2, 4)),
        ("hr,hr_err,flux,flux_err", {}, (3, 4)),
        ("rate,rate_err,flux,flux_err", {"columns": {"rate": "FLUX"}}, (3, 4)),
        ("a,b,c,d", {"columns": {"rate": "col3", "rate_err": 4}}, (2, 4)),
        ("flux (Crab),a,b,error (mCrab)", {}, (1, 0.004)),
        ("rate (4-10 keV),err,rate (10-20 keV),err (10-2 keV)", {"band": "10-20"}, (3, 4)),
        ("a,b,flux,error (%)", {}, (3, 0.12)),
    ],
)
def test_each_rate_gets_its_own_error(read, header, options, expected):
    curve = read(f"mjd,{header}\n55000.5,1,2,3,4\n", **options)
    assert as_array(curve)[0, 2:] == pytest.approx(expected)


def test_a_role_can_be_left_empty(read):
    text = table("name,mjd,rate,error", [f"pointing{i},{t}" for i, t in enumerate(MJD)])
    check(read(text, columns={"source": None}), 55000)


def test_flags_and_limits(read):
    text = "mjd,rate,error,flag,is_ul\n55000.5,1,1,0,no\n55001.5,2,1,1,no\n55002.5,3,1,0,YES"
    assert read(text)["rate"].tolist() == [1, 2]
    assert any("'flag' was not used" in note for note in read(text).meta["notes"])
    assert read(text, columns={"flag": "flag"})["rate"].tolist() == [1]


@pytest.mark.parametrize("header", [True, False])
def test_bat_orbit(read, header):
    names = "TIME RATE ERROR YEAR DAY MJD TIMEDEL STAT_ERR SYS_ERR PCODEFR DATA_FLAG DITHER_FLAG"
    rows = [
        f"{266976000 + 5760 * i} 0.2{i} 0.01 2009 169 55000 864 0.01 0.001 0.9 {i // 2} 1"
        for i in range(3)
    ]
    curve = read("\n".join([f"# {names}"] * header + rows))
    middle = 55000 + 7.4287037e-4 + np.array([0, 5760 / 86400])
    expected = np.column_stack([middle - 0.005, middle + 0.005, [0.2, 0.21], [0.01, 0.01]])
    np.testing.assert_allclose(as_array(curve), expected, rtol=0, atol=1e-8)
    assert curve.meta["instrument"] == "Swift/BAT"


def test_bat_daily_with_exposure_called_timedel(read):
    names = "TIME RATE ERROR YEAR DAY STAT_ERR SYS_ERR DATA_FLAG TIMEDEL CODED DITHERED"
    rows = [f"{55000 + i} {r} {e} 2009 169 0.1 0.1 0 832 800 0" for i, (r, e) in enumerate(VALUES)]
    check(read("\n".join([f"# {names}", *rows])), 55000)


@pytest.mark.parametrize(
    ("times", "instrument", "seconds"),
    [
        (55100.5 + np.array([0, 2, 4, 6, 30]), "MAXI/GSC", 86400),
        (56100.03 + 0.064 * np.array([0, 1, 2, 3, 30]), "MAXI/GSC", 0.064 * 86400),
        (55100 + np.array([0.3, 1.9, 2.1, 3.5, 30.2]), "RXTE/ASM", 86400),
        (51000.3 + 0.0011 * np.array([0, 0, 1, 2, 3, 300]), "RXTE/ASM", 90),
    ],
)
def test_nine_columns(read, times, instrument, seconds):
    curve = read("\n".join(f"{t:.6f} {i} .1 2 .2 3 .3 4 .4" for i, t in enumerate(times)))
    assert (curve.meta["instrument"], len(curve)) == (instrument, 5)
    np.testing.assert_allclose((curve["time_max"] - curve["time_min"]).sec, seconds, rtol=1e-4)


def test_plain_qdp(read):
    rows = [f"{t} 0.5 {rate} {error}" for t, (rate, error) in zip(MJD, VALUES, strict=True)]
    check(read("\n".join(["READ SERR 1 2", "!", *rows[:2], "NO NO NO NO", rows[2]])), 55000)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no rows"),
        ("mjd,rate,error\n", {}, "no rows"),
        ("mjd,rate,error\n55000,1,0\n55001,nan,1", {}, "no usable rows.*1 with an error of zero"),
        ("mjd,rate\n55000,1\n55001,2", {}, "no errors for 'rate'.*columns option"),
        ("mjd,rate,hardness\n55000,1,2\n55001,2,3", {}, "no errors"),
        ("55000 55001 3\n55001 55002 4", {}, "no errors"),
        ("55000 0.5 3 1\n55001 0.5 4 1", {}, "4 unnamed columns.*columns option"),
        ("\n".join(f"5500{i} 1 {i - 5}" for i in range(9)), {}, "often negative"),
        ("MJD error count rate\n55000 1 2\n55001 1 2", {}, "columns option"),
        ("n,rate,error\n1,1,1\n2,2,2", {}, "no time.*columns option"),
        ("time,rate,error\n3456.5,1,1", {}, "no stated origin.*time_format"),
        ("date,rate,error\n43000,1,1", {}, "no stated origin.*time_format"),
        ("mjd,rate,error\n3456.5,1,1", {}, "cannot be right.*time_format"),
        ("date,rate,error\n2009-02-30,1,1", {}, "line 2: '2009-02-30' is not a date"),
        ("mjd,rate,error\n55000,1,1\n55001,>2,1\n55002,1,1", {}, "line 3: '>2'"),
        ("55000 1 1\n55001 1 1\n55002 1", {}, "line 3: 2 cells"),
        ("mjd,rate,err,rate,err\n55000,1,1,2,2", {}, "several columns are named 'rate'"),
        ("mjd,rate,error\n55000,1,1", {"columns": {"rate": "flux"}}, "no column 'flux'"),
        ("# %ECSV 1.0\n# ---\n# datatype: [\n1 2", {}, "damaged ECSV"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, text, options, message):
    with pytest.raises(ValueError, match=rf"curve\.txt.*{message}") as refusal:
        read(text, **options)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    "option",
    [
        {"time_format": "unix"},
        {"time_scale": "local"},
        {"bin_width": -1},
        {"bin_width": 3 * u.m},
        {"min_error": 5},
        {"columns": {"flux": "rate"}},
    ],
)
def test_bad_options(read, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        read(table("mjd,rate,error", MJD), **option)
