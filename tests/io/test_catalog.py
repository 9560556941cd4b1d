import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from gammapy.modeling.models import Models
from hypothesis import given
from hypothesis import strategies as st

from gammapy_spiseg.data.limits import LIMITS
from gammapy_spiseg.io.catalog.columns import parse_position
from gammapy_spiseg.io.catalog.read import find_source, point_source, read_catalog

NAMES = ["Crab", "3C 273", "Sim X-1"]
WHERE = SkyCoord([83.6332, 187.2779, 266.4167], [22.0145, 2.0524, -0.5078], unit="deg")
TABLE = Table({"name": NAMES, "ra": WHERE.ra.deg, "dec": WHERE.dec.deg})
DEGREES = [(str(name), f"{ra}", f"{dec}") for name, ra, dec in TABLE.iterrows()]
PARTS = [
    ("Crab", "05 34 31.97", "+22 00 52.2"),
    ("3C 273", "12 29 06.70", "+02 03 08.6"),
    ("Sim X-1", "17 45 40.01", "-00 30 28.1"),
]
COLONS = [(name, ra.replace(" ", ":"), dec.replace(" ", ":")) for name, ra, dec in PARTS]
LETTERS = list(
    zip(NAMES, *zip(*map(str.split, WHERE.to_string("hmsdms")), strict=True), strict=True)
)
HOURS = list(zip(NAMES, WHERE.ra.hour, WHERE.dec.deg, strict=True))
GALACTIC = list(zip(NAMES, WHERE.galactic.l.deg, WHERE.galactic.b.deg, strict=True))


def lines(pattern, rows=DEGREES):
    return "".join(pattern.format(*row) + "\n" for row in rows)


def read(tmp_path, text):
    (tmp_path / "list").write_text(text, encoding="utf-8")
    return read_catalog(tmp_path / "list")


def assert_right(models, names=NAMES):
    assert models.names == names
    for model, position in zip(models, WHERE, strict=True):
        assert model.position.separation(position).arcsec < 1
    assert not models.parameters.free_parameters


@pytest.mark.parametrize(
    "text",
    [
        "name,ra,dec\n" + lines("{},{},{}"),
        lines("{},{},{}"),
        lines("{} {} {}"),
        lines("{} {} {}", PARTS),
        lines("{1} {2} {0}"),
        "My very own list\n" + lines('"{}" {} {}', COLONS),
        "# name, RA and Dec\n" + lines("{} {} {}"),
        "# three bright ones\n" + lines("{} {} {}", LETTERS),
        "# Name RA (deg) Dec (deg) flux\n" + lines("{} {} {} 1.5"),
        "Source\tRAJ2000\tDEJ2000\tType\n" + lines("{}\t{}\t{}\tblack hole", PARTS),
        "Sources;;\n;;\nName;RA;Dec\n" + lines("{};{};{}\n;;").replace(".", ","),
        "Name,RA,Dec\n"
        + lines('{},"{}","{}"', [(n, *(x.replace(".", ",") for x in p)) for n, *p in DEGREES]),
        "| Object | RA_deg | Dec_deg |\n|---|---|---|\n" + lines("| {} | {} | {} |"),
        "index,Dec,RA,ID,Name\n" + lines("7,{2},{1},12,{0}"),
        "name,RA [h],Dec [deg]\n" + lines("{},{},{}", HOURS),
        "name,ra,dec\n,hours,deg\n" + lines("{},{},{}", HOURS),
        "name,l,b\n" + lines("{},{},{}", GALACTIC),
        "# Region file format: DS9\nfk5\n" + lines('circle({1},{2},30") # text={{{0}}}', COLONS),
        lines("galactic;point({1},{2}) # point=x text={{{0}}}", GALACTIC),
    ],
    ids=lambda text: text[:24],
)
def test_text_as_people_write_it(tmp_path, text):
    models = read(tmp_path, text)
    assert_right(models)
    assert models[0].spectral_model.index.value == 2


@pytest.mark.parametrize("row", [0, 2])
def test_a_long_name_is_not_taken_for_a_title_or_a_footer(tmp_path, row):
    names = ["A", "B", "C"]
    names[row] = "the one that I found on the last night"
    rows = [(name, *rest[1:]) for name, rest in zip(names, DEGREES, strict=True)]
    assert_right(read(tmp_path, lines("{} {} {}", rows)), names)


@pytest.mark.parametrize("format", ["fits", "ascii.ecsv", "votable", "ascii.fixed_width", None])
def test_tables(tmp_path, format):
    table = Table({"Name": NAMES, "RA": WHERE.ra.to("rad").value * u.rad, "Dec": WHERE.dec.deg})
    if format == "ascii.fixed_width":
        table = TABLE
    if format:
        table.write(tmp_path / "list", format=format)
    assert_right(read_catalog(tmp_path / "list" if format else table))


def test_a_column_of_sky_coordinates():
    assert_right(read_catalog(Table({"source": NAMES, "position": WHERE.galactic})))


def test_osa_source_list_whose_fluxes_are_rubbish(tmp_path):
    rubbish = {n: np.full((3, 2), 1e30) for n in ("SPE_PARS", "E_MIN", "E_MAX", "FLUX")}
    table = Table({"SOURCE_ID": ["a", "b", "c"], "NAME": NAMES, "SPE_MODL": ["wabs*power"] * 3})
    table.update({"RA_OBJ": WHERE.ra.deg, "DEC_OBJ": WHERE.dec.deg, **rubbish})
    group = fits.BinTableHDU(Table({"MEMBER_NAME": ["x"]}), name="GROUPING")
    hdus = [fits.PrimaryHDU(), group, fits.BinTableHDU(table, name="SPI.-SRCL-CAT")]
    fits.HDUList(hdus).writeto(tmp_path / "source_res.fits.gz")
    models = read_catalog(tmp_path / "source_res.fits.gz")
    assert_right(models)
    assert models[0].spectral_model.amplitude.value == 6e-6


def test_yaml_round_trip(tmp_path):
    models = read_catalog(TABLE)
    models.write(tmp_path / "models.yaml")
    assert_right(read_catalog(tmp_path / "models.yaml"))
    assert_right(Models.read(tmp_path / "models.yaml"))


def test_isdc_catalogue(shared_data):
    models = read_catalog(shared_data / "catalogs/spi_cat_0043.fits")
    assert len(models) == 277
    crab = models["Crab"].spectral_model
    assert crab.index.value == 2.1
    assert crab.integral(26 * u.keV, 50 * u.keV).to_value("cm-2 s-1") == pytest.approx(0.130, 0.01)
    assert all(1 <= m.spectral_model.index.value <= 4 for m in models)
    assert all(0 < m.spectral_model.amplitude.value < 1e-2 for m in models)
    assert find_source(models, "03:34:59.9 +53:10:23").name == "EXO 0331+530"


def test_bat_catalogue_near_the_pointings(shared_data):
    path = shared_data / "catalogs/BAT_105m_catalog_07jul2019.txt"
    models = read_catalog(path, near=WHERE[:1], radius="10 deg", keep=["cygx-1"])
    assert {"Crab", "Cyg X-1"} <= set(models.names)
    assert len(models) < 20
    crab = models["Crab"].spectral_model
    assert crab.index.value == 2.17
    flux = crab.energy_flux(14 * u.keV, 195 * u.keV)
    assert flux.to_value("erg cm-2 s-1") == pytest.approx(23342.7e-12, 1e-4)


def test_unnamed_sources_are_named_by_position(tmp_path):
    assert read(tmp_path, "83.6332 22.0145\n").names == ["J053432+220052"]


def test_a_source_listed_twice_is_kept_once(tmp_path, caplog):
    assert_right(read(tmp_path, lines("{},{},{}") * 2))
    assert "'Crab' is listed twice" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,ra,dec\nA,10,20\nA,11,20\n", "both named 'A'"),
        ("name,ra,dec\nA,10,20\nB,,20\n", r"line 3 \(B\): has no RA"),
        ("name,ra,dec\nA,20,100\n", "the Dec '100' is out of range"),
        ("name,ra,dec\nA,83:38:00,22:00:00\n", "the RA '83:38:00' is out of range"),
        ("name,ra,dec\nA,83,63,22,01\n", "line 2: more cells"),
        ("name,RA (deg),Dec\nA,10:30:00,20\n", "looks like hours, but its header says deg"),
        ("name,x,y\nA,10,20\n", "no columns of RA and Dec"),
        ("name,RA (B1950),Dec (B1950)\nA,10,20\n", "not for the equinox J2000"),
        ("Crab 83.63 22.01 1.5\n", "separate the cells with commas"),
        ("Crab,83.63,22.01,1.5\n", "add a header"),
        ("83.63 22.01 1.5\n", "add a header"),
        ("image\ncircle(10,20,3)\n", "in pixels"),
        ("fk5\ncircle(10,20,1)\ncircle(1x,20,1)\n", "region"),
        ("components:\n- name: a\n", "a model lacks 'type'"),
        ("components: " + "[" * 50 + "]" * 50, "YAML nesting"),
        ("", "empty"),
    ],
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(ValueError, match=f"list.*{cause}") as error:
        read(tmp_path, text)
    assert "\n" not in str(error.value)


def test_too_many_sources(monkeypatch):
    monkeypatch.setitem(LIMITS, "source models", 2)
    with pytest.raises(ValueError, match=r"near=.*above the limit"):
        read_catalog(TABLE)
    assert read_catalog(TABLE, near=WHERE[0]).names == ["Crab"]


@given(st.floats(0, 359.99), st.floats(-89.9, 89.9), st.sampled_from([":", " ", "fromunit"]))
def test_positions_agree_with_astropy(ra, dec, mark):
    text = SkyCoord(ra, dec, unit="deg").to_string("hmsdms", sep=mark, precision=4)
    assert parse_position(text) == pytest.approx((ra, dec), abs=1e-5)


def test_picking_and_adding_sources():
    models = read_catalog(TABLE)
    models.append(point_source("New", WHERE[0].directional_offset_by(0, 1 * u.deg).galactic))
    assert find_source(models, "3c273") is models[1]
    assert find_source(models, WHERE[2].galactic) is models[2]
    assert find_source(models, "83.6, 22.9") is models[3]
    with pytest.raises(ValueError, match="closest names are '3C 273'"):
        find_source(models, "3C 279")
    with pytest.raises(ValueError, match=r"the nearest is 'Crab', 2\.01 deg away"):
        find_source(models, "83.6332 20")
