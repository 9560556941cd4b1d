import re

import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from gammapy_spiseg.data.names import csv_text, file_stems, fits_text, from_fits_text, match_name

NAMES = ["Crab", "Cyg X-1", "Cyg X-3", "GX 3+1", "GX 3-1", "GX 31", "1A 0535+262"]


@pytest.mark.parametrize("typed", ["cyg x-1", "CygX-1", " CYG_X-1 ", "CygX1", "Cyg X\u22121"])
def test_case_and_spacing_do_not_matter(typed):
    assert match_name(typed, NAMES) == "Cyg X-1"


def test_the_sign_of_a_coordinate_matters():
    assert [match_name(name, NAMES) for name in ("gx3+1", "gx3-1", "gx31")] == NAMES[3:6]


@pytest.mark.parametrize(("typed", "closest"), [("Crab Nebula", "Crab"), ("A0535", "1A 0535+262")])
def test_an_unknown_name_gets_the_closest(typed, closest):
    with pytest.raises(ValueError, match=re.escape(f"closest names are {closest!r}")):
        match_name(typed, NAMES)


def test_names_that_share_a_key_must_be_spelt_exactly():
    assert match_name("a b", ["a b", "a_b"]) == "a b"
    with pytest.raises(ValueError, match="could be 'a b' or 'a_b'"):
        match_name("ab", ["a b", "a_b"])


def test_file_stems():
    names = ["1A 0535+262", "../x", "a b", "A_b", "A_b_2", "NUL"]
    assert file_stems(names) == ["1A_0535+262", "___x", "a_b", "A_b_3", "A_b_2", "_NUL"]


@given(st.lists(st.text() | st.text("aA_./2", max_size=3)))
def test_file_stems_are_safe_and_unique(names):
    stems = file_stems(names)
    assert len({stem.lower() for stem in stems}) == len(names)
    assert all(re.fullmatch(r"[\w+-][\w+.-]*", stem, re.ASCII) for stem in stems)


@given(st.text(max_size=200) | st.text("& \\x", max_size=5))
def test_any_text_survives_a_fits_header(text):
    header = fits.Header({"OBJECT": fits_text(text)})
    assert from_fits_text(fits.Header.fromstring(header.tostring())["OBJECT"]) == text


def test_formulas_stay_text():
    assert [csv_text(t) for t in ("=1+1", " @x", "GX 3+1")] == ["'=1+1", "' @x", "GX 3+1"]
