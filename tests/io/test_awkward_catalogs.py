"""Invented lists of sources in the layouts of real ones that are easy to misread."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from gammapy_spiseg.io.catalog.formats import read_source_table

FOLDER = Path(__file__).parents[1] / "data/awkward"
NAMES = ["Test X-1", "IGR J9901-1234", "Nova Test"]
PLACES = np.array([[84.125, 21.75], [265.5, -29.25], [301.75, 45.125]])


def check(path, names=NAMES, places=PLACES):
    table = read_source_table(path)
    assert table["name"].tolist() == names
    np.testing.assert_allclose(np.column_stack([table["ra"], table["dec"]]), places, atol=2e-5)


@pytest.mark.parametrize(
    "name",
    [
        "mmoda_catalog.fits",
        "mmoda_catalog.json",
        "variable_length_names.fits",
        "names_in_other_column.csv",
        "journal_sources.mrt",
        "arraysize_one.vot",
        "simbad_ra_d.vot",
        "vizier_decimal_minutes.tsv",
    ],
)
def test_the_three_sources(name):
    check(FOLDER / name)


def test_other_names():
    check(FOLDER / "rdb_name_with_number.txt", ["Test X-1", "9C 123.4"], PLACES[:2])
    check(FOLDER / "heasarc_layout.tdat", NAMES[::2], PLACES[::2])
    check(FOLDER / "jemx_two_new_sources.fits", ["Test X-1", "J174200-291500", "J200700+450730"])
    check(FOLDER / "osa_new_source_positions.fits", ["Test X-1", "NEW_1", "NEW_2"])


@pytest.mark.parametrize("format", ["ascii.mrt", "ascii.rdb", "ascii.ipac", "votable", "fits"])
def test_standard_formats(tmp_path, format):
    table = Table({"Name": NAMES, "RAdeg": PLACES[:, 0], "DEdeg": PLACES[:, 1]})
    table.write(tmp_path / "list", format=format)
    check(tmp_path / "list")


def test_columns_known_only_by_their_ucds(tmp_path):
    table = Table({"n": [1, 2, 3], "who": NAMES, "x": PLACES[:, 0], "y": PLACES[:, 1]})
    ucds = ["meta.id", "meta.id;meta.main", "pos.eq.ra;meta.main", "pos.eq.dec;meta.main"]
    for name, ucd in zip(table.colnames, ucds, strict=True):
        table[name].meta["ucd"] = ucd
    table.write(tmp_path / "list", format="votable")
    check(tmp_path / "list")


@pytest.mark.parametrize(
    "text",
    [
        "Name,RAh,RAm,RAs,DE-,DEd,DEm,DEs\nA,5,36,30.0,-,0,15,0",
        "Name,RAh,RAm,DEd,DEm\nA,05,36.5,-00,15",
        "name,RA_d,DEC_d,rad\nA,84.125,-0.25,3",
        "name,ra,dec\nA,05 36.5,-00 15",
        "name;ra;dec\nA;5h36m30s;\u221200\u00b015\u203200\u2033",
        '[{"name": "A", "ra": 84.125, "dec": -0.25}]',
    ],
)
def test_a_declination_just_south_keeps_its_sign(tmp_path, text):
    (tmp_path / "list").write_text(text, encoding="utf-8")
    check(tmp_path / "list", ["A"], [[84.125, -0.25]])


def test_missing_names_are_announced(tmp_path, caplog):
    (tmp_path / "list").write_text("ra,dec,type\n84.125,21.75,binary\n265.5,-29.25,binary")
    check(tmp_path / "list", ["J053630+214500", "J174200-291500"], PLACES[:2])
    assert "no column of names" in caplog.text


@pytest.mark.parametrize("row", ["Crab,,", "Crab,N/A,N/A", "Cyg X-1,--,--", "Crab"])
def test_a_first_source_without_a_position_is_announced(tmp_path, caplog, row):
    (tmp_path / "list").write_text(f"name,ra,dec\n{row}\nA,84.125,21.75\nB,265.5,-29.25")
    check(tmp_path / "list", ["A", "B"], PLACES[:2])
    assert f"line 2: ignored {row!r}" in caplog.text


@pytest.mark.parametrize("row", ["\tdeg\tdeg", "-\t-\t-", "S\tN\tN ", '"9S"\t"N"\t"N"'])
def test_a_row_of_units_or_types_is_no_source(tmp_path, caplog, row):
    (tmp_path / "list").write_text(f"name\tra\tdec\n{row}\nA\t84.125\t21.75\nB\t265.5\t-29.25")
    check(tmp_path / "list", ["A", "B"], PLACES[:2])
    assert not caplog.text


def test_bats_fluxes_do_not_depend_on_the_headers_case(tmp_path):
    amplitudes = []
    for header in ("BAT_NAME|RA|DEC|FLUX|GAMM", "Bat name|ra|dec|Flux|gamm"):
        (tmp_path / "list").write_text(f"{header}\nA|84.125|21.75|100.0|2.0")
        amplitudes += read_source_table(tmp_path / "list")["amplitude"].tolist()
    # For index 2, the energy flux is amplitude (100 keV)^2 ln(195 / 14).
    assert amplitudes == pytest.approx([1e-10 * 6.2415e8 / 1e4 / np.log(195 / 14)] * 2, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("journal_sources.mrt", "J2000", "B1950", "not for the equinox J2000"),
        ("journal_sources.mrt", "36 30.0", "xx 30.0", "damaged CDS"),
        ("simbad_ra_d.vot", "<TABLEDATA>", '<BINARY><STREAM href="rows.bin"/>', "another file"),
        ("mmoda_catalog.json", "]]", "]", "JSON"),
    ],
)
def test_refusals(tmp_path, name, old, new, cause):
    (tmp_path / name).write_text((FOLDER / name).read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        read_source_table(tmp_path / name)
