import numpy as np
import pytest
from helpers.lightcurves import make_curve, table_hdu, write_hdus

from gammapy_spiseg.external.matching import match_curves

SKY = {
    "Crab": (83.633, 22.015),
    "1A 0535+262": (84.727, 26.316),
    "Cyg X-1": (299.590, 35.202),
    "EXO 0331+530": (53.750, 53.173),
    "twin A": (266.40, -29.00),
    "twin B": (266.44, -29.00),
    "ridge": (np.nan, np.nan),
}


def match(curves, **options):
    matched, notes = match_curves(curves, list(SKY), list(SKY.values()), **options)
    return {name: curve["rate"][0] for name, curve in matched.items()}, "\n".join(notes)


def text(rate):
    return f"start,stop,rate,error\n55000,55001,{rate},1\n"


def hdu(rate, **keywords):
    return table_hdu({"MJD": [55000.5], "RATE": [rate], "ERROR": [1.0]}, **keywords)


def test_folder_by_name_position_and_file_name(tmp_path):
    write_hdus(
        tmp_path / "osa.fits",
        hdu(1, NAME="CRAB"),
        hdu(2, NAME="V 0332+53", RA_OBJ=53.76, DEC_OBJ=53.17),
        hdu(9, NAME="Vela X-1", RA_OBJ=135.5, DEC_OBJ=-40.6),
    )
    (tmp_path / "1A0535p262_bat.orbit.lc.txt").write_text(text(3))
    (tmp_path / "J1958+352_g_lc_1day_all.dat").write_text(text(4))
    (tmp_path / "README").write_text("Curves for the paper.")
    matched, notes = match(tmp_path)
    assert matched == {"Crab": 1, "EXO 0331+530": 2, "1A 0535+262": 3, "Cyg X-1": 4}
    assert "taken for EXO 0331+530 by its position" in notes
    assert "not used, Vela X-1 matches no source" in notes
    assert "skipped" in notes and "README" in notes


def test_doubtful_matches_are_not_made():
    between = make_curve([1], ra=266.42, dec=-29.0)
    elsewhere = make_curve([1], name="Crab", ra=10.0, dec=10.0)
    matched, notes = match([between, elsewhere])
    assert not matched
    assert "could be twin A or twin B" in notes and "lies elsewhere" in notes
    assert match([make_curve([1], ra=266.401, dec=-29.0)])[0] == {"twin A": 1}


def test_given_by_name(tmp_path):
    both = write_hdus(tmp_path / "osa.fits", hdu(1, NAME="Cyg X-1"), hdu(2, NAME="Crab"))
    proxy = make_curve([3], name="Vela X-1", ra=135.5, dec=-40.6)
    matched, notes = match({"crab": both, "1a0535+262": proxy, "ridge": proxy})
    assert matched == {"Crab": 2, "1A 0535+262": 3, "ridge": 3}
    assert "given for 1A 0535+262, but 8" in notes
    with pytest.raises(ValueError, match="closest names are 'Crab'"):
        match({"Crap": both})
    with pytest.raises(ValueError, match=r"osa\.fits: no source named 'twin A'"):
        match({"twin A": both})


def test_refusals(tmp_path):
    with pytest.raises(ValueError, match="no files"):
        match(tmp_path)
    with pytest.raises(FileNotFoundError):
        match(tmp_path / "missing")
    for name in ("Crab.csv", "crab_maxi.csv"):
        (tmp_path / name).write_text(text(1))
    with pytest.raises(ValueError, match=r"Crab has two light curves, .*Crab.csv and .*maxi.csv"):
        match(tmp_path)


def test_curves_of_unwanted_sources_are_not_read_and_stay_off_their_neighbours(tmp_path):
    for rate, name in enumerate(("Crab.csv", "CygX-1.csv", "CygX-1_maxi.csv"), 1):
        (tmp_path / name).write_text(text(rate))
    rates, notes = match(tmp_path, wanted=["Crab", "1A 0535+262"])
    assert rates == {"Crab": 1}
    assert "Cyg" not in notes
