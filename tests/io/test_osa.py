import gzip
import shutil
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers.osa import FILES, edit_member, make_observation, on_board_time, write_osa_group

from gammapy_spiseg.io.osa.read import osa_files, read_osa

EMPTY_FIELD_EDGES = [25, 35.12, 49.33, 69.29, 97.33, 136.71, 143.17, 194.97, 201.77, 284.09, 400]
ESSENTIAL = [name for name in FILES.values() if name != "energy_boundaries.fits"]


@pytest.fixture
def truth():
    return make_observation(16)


@pytest.fixture
def group(truth, tmp_path):
    return write_osa_group(truth, tmp_path / "obs")


@pytest.fixture
def spi(group):
    return group.parent / "spi"


def assert_same(read, truth):
    assert read.pointings["id"].tolist() == truth.pointings["id"].tolist()
    for name in ("counts", "valid", "livetime", "detectors", "energy_edges"):
        assert np.array_equal(getattr(read, name), getattr(truth, name)), name
    assert np.allclose(read.attitude.axes, truth.attitude.axes)


def put(path, column, where, value):
    def edit(table):
        table[column] = table[column].astype(float)
        table[column][where] = value

    edit_member(path, edit)


def refused(path, cause, **options):
    with pytest.raises((ValueError, FileNotFoundError), match=cause) as error:
        read_osa(path, **options)
    assert "\n" not in str(error.value)


def test_real_group(shared_data):
    folder = shared_data / "spi/crab_0044"
    crab = read_osa(folder / "og_spi.fits")
    with fits.open(folder / "spi/evts_det_spec.fits.gz", uint=False) as hdus:
        assert np.array_equal(crab.counts[5, 7], hdus[1].data["COUNTS"][5 * 19 + 7])
    assert crab.counts.shape == (88, 19, 10)
    assert crab.valid.all()
    assert not crab.notes
    assert crab.energy_edges[[0, 3, -1]].tolist() == [50, 122.5, 1000]
    assert len(osa_files(folder)) == 9
    # OSA made its model from this tracer, so dividing by ours must flatten it.
    model = crab.background_model.sum(axis=(1, 2)) / crab.livetime.sum(axis=1)
    assert np.std(np.log(model / crab.tracer.mean(axis=1))) < 0.4 * np.std(np.log(model))


def test_real_loose_members(shared_data):
    folder = shared_data / "spi/empty_field"
    refused(folder, "give the 11 edges of its 10 channels")
    field = read_osa(folder, channel_edges=EMPTY_FIELD_EDGES)
    assert field.valid.all(axis=2).sum(axis=1).tolist() == [17] * 19 + [15]
    assert field.pointings["revolution"][[0, -1]].tolist() == [338, 1259]
    assert not field.notes
    both = read_osa([folder, folder], channel_edges=EMPTY_FIELD_EDGES)
    assert_same(both, field)


def test_every_way_to_name_an_observation(truth, group, spi):
    for path in (group, f"{group}.gz", group.parent, group.parent.parent, spi):
        assert_same(read_osa(path), truth)
    assert_same(read_osa(list(spi.iterdir())), truth)
    assert_same(read_osa(spi / "evts_det_spec.fits"), truth)
    group.unlink()
    assert_same(read_osa(group.parent), truth)


def test_members_are_known_by_content(truth, spi, tmp_path):
    (tmp_path / "loose").mkdir()
    for number, path in enumerate(spi.iterdir()):
        (tmp_path / f"loose/{number}.fits").write_bytes(gzip.compress(path.read_bytes()))
    assert_same(read_osa(tmp_path / "loose"), truth)
    shutil.copy(spi / "gti.fits", tmp_path / "loose")
    refused(tmp_path / "loose", "both .* and gti.fits hold")


def test_groups_are_joined_in_time_order_without_duplicates(truth, tmp_path):
    late = write_osa_group(truth.take(slice(6, None)), tmp_path / "a", gzip=True)
    early = write_osa_group(truth.take(slice(9)), tmp_path / "b")
    for paths in ([late, early], tmp_path):
        joined = read_osa(paths)
        assert_same(joined, truth)
        assert joined.dropped["reason"].tolist() == ["duplicate"] * 3


def test_one_pointing_and_one_channel(tmp_path):
    single = make_observation(1, edges=(20, 40))
    assert_same(read_osa(write_osa_group(single, tmp_path)), single)


def test_rows_in_another_order_are_matched_by_their_ids(truth, group, spi):
    order = np.random.default_rng(0).permutation(16 * 19)
    for name in ("gti.fits", "dead_time.fits", "evts_det_spec.fits"):
        edit_member(spi / name, lambda table: table[order])
    edit_member(spi / "pointing.fits", lambda table: table[::-1])
    assert_same(read_osa(group), truth)


@pytest.mark.parametrize("name", ["gti.fits", "dead_time.fits", "evts_det_spec.fits"])
def test_one_member_in_another_order_is_refused(group, spi, name):
    edit_member(spi / name, lambda table: table[::-1])
    refused(group, name)


@pytest.mark.parametrize("name", ESSENTIAL)
@pytest.mark.parametrize("loose", [False, True])
def test_missing_or_truncated_member(group, spi, name, loose):
    content = (spi / name).read_bytes()
    for length in (0, 3000, len(content) - 2881):
        (spi / name).write_bytes(content[:length])
        refused(spi if loose else group, f"{name}: .*(truncated|empty)")
    (spi / name).unlink()
    refused(spi if loose else group, name)


@pytest.mark.parametrize("name", ESSENTIAL)
@pytest.mark.parametrize(
    ("other", "ogid"),
    [({"n": 15}, "test"), ({"n": 16}, "other"), ({"n": 16, "start": 1300.0}, "test")],
)
def test_member_of_another_observation(group, spi, tmp_path, name, other, ogid):
    write_osa_group(make_observation(**other), tmp_path / "other", ogid=ogid)
    shutil.copy(tmp_path / "other/spi" / name, spi)
    refused(group, name)


def test_foreign_counts_under_the_same_header_are_refused(group, spi, tmp_path):
    write_osa_group(make_observation(16, seed=1), tmp_path / "other")
    shutil.copy(tmp_path / "other/spi/evts_det_spec.fits", spi)
    refused(group, "evts_det_spec.fits: its counts do not follow the live times")


def test_missing_column_and_wrong_files(group, spi, tmp_path):
    edit_member(spi / "pointing.fits", lambda table: table.remove_column("RA_SPIZ"))
    refused(group, "pointing.fits: has no RA_SPIZ column")
    Table({"x": [1]}).write(tmp_path / "table.fits")
    refused(tmp_path / "table.fits", "not an OSA observation group")
    refused(tmp_path / "none.fits", "no such file")
    (tmp_path / "empty").mkdir()
    refused(tmp_path / "empty", "holds no OSA observation group")


@pytest.mark.parametrize("value", [np.nan, -5, np.inf, 0, 2.0**32 - 5])
def test_an_impossible_count_is_masked_and_reported(truth, group, spi, value):
    put(spi / "evts_det_spec.fits", "COUNTS", (2 * 19 + 4, 1), value)
    read = read_osa(group)
    assert np.argwhere(~read.valid).tolist() == [[2, 4, 1]]
    assert np.array_equal(read.counts, truth.counts * read.valid)
    assert "evts_det_spec.fits" in read.notes[0]


@pytest.mark.parametrize("rate", [1e-5, 1e-4, 1e-3, 3e-3])
def test_zeros_among_few_counts_are_measurements(tmp_path, rate):
    faint = make_observation(40, rate=rate)
    read = read_osa(write_osa_group(faint, tmp_path))
    assert (faint.counts == 0).any()
    assert_same(read, faint)


def test_a_live_detector_without_counts_is_dead_even_in_fine_channels(tmp_path):
    fine = make_observation(edges=np.arange(20, 220), rate=1e-3)
    fine.counts[:, 7] = 0
    read = read_osa(write_osa_group(fine, tmp_path))
    assert np.array_equal(read.valid, np.broadcast_to(np.arange(19)[:, None] != 7, (12, 19, 199)))
    assert "detector(s) 7 have live time but no counts" in read.notes[0]


@pytest.mark.parametrize(
    ("name", "column", "value", "reason"),
    [
        ("dead_time.fits", "LIVETIME", 0, "no live time"),
        ("dead_time.fits", "LIVETIME", np.nan, "no live time"),
        ("evts_det_spec.fits", "COUNTS", 0, "no usable counts"),
        ("evts_det_spec.fits", "COUNTS", np.nan, "no usable counts"),
        ("pointing.fits", "RA_SPIX", np.nan, "no valid attitude"),
        ("pointing.fits", "DEC_SPIZ", 70, "no valid attitude"),
        ("pointing.fits", "TSTOP", 0, "no valid start and stop in IJD"),
    ],
)
def test_unusable_pointings_are_dropped_with_the_reason(
    truth, group, spi, name, column, value, reason
):
    put(spi / name, column, 3 if name == "pointing.fits" else slice(3 * 19, 4 * 19), value)
    read = read_osa(group)
    assert_same(read, truth.take(np.arange(16) != 3))
    assert tuple(read.dropped["id", "reason"][0]) == (truth.pointings["id"][3], reason)
    put(spi / name, column, slice(None), value)
    refused(group, f"no pointing can be used: 16 with {reason}|all counts are zero")


@pytest.mark.parametrize("unit", [None, "count/s"])
def test_rates_become_the_counts_they_were(truth, group, spi, unit):
    def to_rates(table):
        table["COUNTS"] = (table["COUNTS"] / truth.livetime.reshape(-1, 1)).astype("f4")
        table["COUNTS"].unit = unit

    edit_member(spi / "evts_det_spec.fits", to_rates)
    read = read_osa(group)
    assert_same(read, truth)
    assert "holds rates" in read.notes[0]


def test_rates_of_an_unknown_exposure_are_refused(group, spi):
    def to_rates(table):
        table["COUNTS"], table["STAT_ERR"] = table["COUNTS"] / 1234.5, table["STAT_ERR"] / 1234.5

    edit_member(spi / "evts_det_spec.fits", to_rates)
    refused(group, "holds rates, not counts")


def test_pseudo_detectors_keep_their_numbers(truth, tmp_path):
    mixed = replace(truth, detectors=[*range(10), *range(19, 28)])
    mixed.counts[:, 10:] = np.random.default_rng(0).poisson(1, (16, 9, 3))
    assert_same(read_osa(write_osa_group(mixed, tmp_path)), mixed)


def test_channel_edges(truth, group, spi):
    assert_same(read_osa(group, channel_edges=[20, 50, 100, 400]), truth)
    refused(group, "differ from the channel edges given", channel_edges=[20, 60, 100, 400])
    (spi / "energy_boundaries.fits").unlink()
    refused(group, "energy_boundaries.fits")
    refused(group, "3 channels need 4", channel_edges=[20, 400])
    assert_same(read_osa(group, channel_edges=[0.02, 0.05, 0.1, 0.4] * u.MeV), truth)


def test_a_gap_between_channels_is_never_summed_over(truth, group, spi):
    put(spi / "energy_boundaries.fits", "E_MIN", 1, 60)
    read = read_osa(group)
    assert np.array_equal(read.rebin([60, 400]).counts[..., 0], truth.counts[..., 1:].sum(axis=2))
    with pytest.raises(ValueError, match="no data in 50-60 keV"):
        read.rebin([20, 100])
    put(spi / "energy_boundaries.fits", "E_MIN", 1, 40)
    refused(group, "channels overlap")


def test_tracer_is_the_mean_over_each_pointing(truth, tmp_path):
    group = write_osa_group(replace(truth, tracer=truth.livetime), tmp_path)
    start, stop = truth.pointings["tstart"], truth.pointings["tstop"]
    times = np.arange(start[0] - 0.01, start[-2] - 0.01, 0.007)
    rates = np.random.default_rng(0).uniform(100, 300, (len(times), 19))
    samples = {"OB_TIME": on_board_time(times), "RATE": rates}
    edit_member(tmp_path / "spi_bvar_gedsat.fits", lambda table: Table(samples, meta=table.meta))
    tracer = read_osa(group).tracer
    for row in range(13):
        instants = np.linspace(start[row], stop[row], 20001)
        assert np.allclose(tracer[row], rates[np.searchsorted(times, instants) - 1].mean(0), 1e-3)
    assert np.isnan(tracer[-2:]).all()


def test_counts_are_read_without_a_damaged_background_model(truth, tmp_path):
    group = write_osa_group(replace(truth, background_model=truth.counts / 2), tmp_path)
    assert np.array_equal(read_osa(group).background_model, truth.counts / 2)
    edit_member(tmp_path / "spi/back_model.fits", lambda table: table[:-19])
    read = read_osa(group)
    assert read.background_model is None
    assert "back_model.fits" in read.notes[0]


def scale_counts(spi, factor, unit=None, whole=False):
    def scale(table):
        counts = table["COUNTS"] * factor
        table["COUNTS"] = np.round(counts) if whole else counts.astype("f4")
        table["STAT_ERR"] = table["STAT_ERR"] * factor
        table["COUNTS"].unit = unit

    edit_member(spi / "evts_det_spec.fits", scale)


@pytest.mark.parametrize("whole", [False, True])
def test_an_efficiency_correction_moves_into_the_live_time(truth, group, spi, whole):
    efficiency = np.random.default_rng(0).uniform(0.7, 0.9, truth.livetime.shape)
    scale_counts(spi, 1 / efficiency.reshape(-1, 1), whole=whole)
    read = read_osa(group)
    np.testing.assert_allclose(read.counts, truth.counts, rtol=1e-3)
    np.testing.assert_allclose(read.livetime, truth.livetime * efficiency, rtol=1e-3)
    assert "efficiency" in read.notes[0]


def test_counts_that_are_not_poisson_are_refused(group, spi):
    scale_counts(spi, np.array([1, 1, 1 / 0.85]), whole=True)
    refused(group, "not Poisson")


@pytest.mark.parametrize("unit", [None, "count/keV"])
@pytest.mark.parametrize("edges", [(20, 50, 100, 400), (510, 510.5, 511, 511.5)])
def test_counts_per_kev(truth, tmp_path, unit, edges):
    truth = replace(truth, energy_edges=np.array(edges, dtype=float))
    group = write_osa_group(truth, tmp_path)
    scale_counts(tmp_path / "spi", 1 / np.diff(edges), unit)
    read = read_osa(group)
    assert_same(read, truth)
    assert "counts per keV" in read.notes[0]


def test_rates_per_kev(truth, group, spi):
    scale_counts(spi, 1 / np.diff(truth.energy_edges) / truth.livetime.reshape(-1, 1))
    assert_same(read_osa(group), truth)


def test_gehrels_errors_are_those_of_poisson_counts(tmp_path):
    faint = make_observation(rate=0.005)
    group = write_osa_group(faint, tmp_path)
    gehrels = 1 + np.sqrt(np.concatenate(faint.counts) + 0.75)
    edit_member(tmp_path / "spi/evts_det_spec.fits", lambda t: t.update({"STAT_ERR": gehrels}))
    assert_same(read_osa(group), faint)


def test_raw_channels_are_not_taken_for_kev(group, spi):
    edit_member(spi / "energy_boundaries.fits", lambda table: table.meta.update(CHANTYPE="PHA"))
    refused(group, "CHANTYPE PHA")
    assert read_osa(group, channel_edges=[3, 7, 14, 55]).energy_edges.tolist() == [3, 7, 14, 55]


def test_no_event_is_counted_twice(truth, tmp_path):
    # 85 and 124 repeat detectors 0 and 1; 103 is a class of 18, which is not here itself.
    listed = replace(truth, detectors=[*range(16), 85, 103, 124])
    read = read_osa(write_osa_group(listed, tmp_path))
    assert read.detectors.tolist() == [*range(16), 103]
    assert np.array_equal(read.counts, truth.counts[:, [*range(16), 17]])
    assert "left out 2 pseudo-detector(s)" in read.notes[0]
