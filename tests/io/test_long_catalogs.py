import difflib
import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Angle
from astropy.table import Table
from gammapy.modeling.models import Models, PointSpatialModel, PowerLawSpectralModel, SkyModel
from hypothesis import given
from hypothesis import strategies as st

from gammapy_spiseg import demo_dataset, point_source, read_catalog
from gammapy_spiseg.data.names import closest_names, name_key
from gammapy_spiseg.io.catalog.collection import collect
from gammapy_spiseg.io.catalog.columns import parse_position


def far_sources(n):
    names = [f"far {i}" for i in range(n)]
    return Table({"name": names, "ra": np.linspace(0, 359, n), "dec": np.full(n, 85.0)})


def test_memory_grows_in_proportion():
    dataset, peaks = demo_dataset(), []
    for n in (30, 300):
        table = far_sources(n)
        tracemalloc.start()
        dataset.models = dataset.neighbours = read_catalog(table)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert len(dataset.sources) == n
    assert peaks[1] < 12 * peaks[0]
    assert peaks[1] < 8 * (5 * 300) ** 2 / 2  # half of one dense covariance


def test_a_source_is_what_gammapy_would_make():
    ours, other = point_source("X", "350.5 -20.25"), point_source("Y", "10 20")
    amplitude, reference = (getattr(ours.spectral_model, k) for k in ("amplitude", "reference"))
    spectrum = PowerLawSpectralModel(amplitude=amplitude.quantity, reference=reference.quantity)
    spectrum.reference.min = 2.0
    place = PointSpatialModel(lon_0=350.5 * u.deg, lat_0=-20.25 * u.deg, frame="icrs")
    plain = SkyModel(spectrum, place, name="X")
    plain.freeze()
    assert str(ours.to_dict(full_output=True)) == str(plain.to_dict(full_output=True))
    assert ours.position == plain.position
    assert not {id(par) for par in ours.parameters} & {id(par) for par in other.parameters}


def test_a_collection_has_gammapys_covariance_and_checks(tmp_path):
    models = read_catalog(far_sources(3))
    models[1].spectral_model.index.error = 0.5
    expected = Models(list(models)).covariance.data
    assert type(models) is Models and expected.sum() == 0.25
    np.testing.assert_array_equal(models.covariance.data, expected)
    expected[0, 5] = expected[5, 0] = 0.1
    models.covariance = expected
    models.write(tmp_path / "models.yaml")
    again = read_catalog(tmp_path / "models.yaml")
    assert type(again) is Models
    np.testing.assert_array_equal(again.covariance.data, expected)
    with pytest.raises(ValueError, match="'far 0' are duplicated"):
        collect(Models, [*models, models[0]])


@given(st.text("ab1 ", max_size=5), st.lists(st.text("ab1 ", max_size=6), max_size=12))
def test_closest_names_are_those_of_a_full_sort(name, names):
    def likeness(candidate):
        key, other = name_key(name), name_key(candidate)
        nested = min(len(key), len(other)) >= 3 and (key in other or other in key)
        return difflib.SequenceMatcher(None, other, key, autojunk=False).ratio() + nested

    assert closest_names(name, names) == sorted(names, key=likeness, reverse=True)[:3]


@given(st.integers(0, 23), st.integers(0, 59), st.floats(0, 59.99), st.sampled_from("+-"))
def test_positions_in_parts_are_read_as_astropy_reads_them(whole, minutes, seconds, sign):
    text = f"{whole:02d}:{minutes:02d}:{seconds:05.2f}"
    expected = Angle(text, "hourangle").deg, Angle(sign + text, "deg").deg
    np.testing.assert_allclose(parse_position(f"{text} {sign}{text}"), expected, rtol=1e-14)
