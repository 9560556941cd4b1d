"""The reader of raw science windows."""

import csv
import gzip
import shutil
import tracemalloc
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from helpers.windows import edit, random_events, write_counts, write_events, write_window
from hypothesis import given
from hypothesis import strategies as st

from gammapy_spiseg import LightCurveSegmentationEstimator, SPIDataset, point_source
from gammapy_spiseg.instrument import Attitude
from gammapy_spiseg.io.archive import read
from gammapy_spiseg.io.archive.channels import FINE_EDGES, channels_for
from gammapy_spiseg.io.archive.events import MEMBERS, _Channels
from gammapy_spiseg.io.archive.housekeeping import Orbit
from gammapy_spiseg.io.archive.read import read_windows
from gammapy_spiseg.io.archive.window import read_window

A, B = "004400010010", "004400020010"
START, SECOND = 1149.0, 1 / 86400
GOOD = START + np.array([[10, 70], [90, 190]]) * SECOND
EDGES = np.array([20, 50, 700, 1400, 2200, 4000.0])
EVENTS, COUNTERS, ORBIT = (f"{n}.fits.gz" for n in ("spi_oper", "spi_science_hk", "sc_orbit_param"))


@pytest.fixture(scope="module")
def mock(tmp_path_factory):
    """Two windows with all kinds of events, some of them outside the good time."""
    top, rng = tmp_path_factory.mktemp("windows"), np.random.default_rng(0)
    sizes = {"OSGL": (50_000, 1), "OPSD": (9000, 1), "OME2": (6000, 2), "OME3": (3000, 3)}
    events = {
        name: random_events(rng, n, START, START + 200 * SECOND, hits=hits)
        for name, (n, hits) in (sizes | {"OME4": (800, 4)}).items()
    }
    write_window(top, A, events, GOOD, live=np.linspace(0.8, 0.88, 19))
    later = {name: (time + 0.1, *rest) for name, (time, *rest) in events.items()}
    write_window(top, B, later, GOOD + 0.1)
    return top, events


@pytest.fixture
def first(mock):
    """The folder of window A, in a copy of both at ``scw``."""
    shutil.copytree(mock[0] / "scw", "scw")
    return Path(f"scw/0044/{A}.001")


def histogram(events, members):
    time, detectors, energy = (np.reshape(values, (len(events[0]), -1)) for values in events)
    good = ((time >= GOOD[:, 0]) & (time < GOOD[:, 1])).any(axis=1)
    chosen = good & (np.sort(detectors, axis=1) == members).all(axis=1)
    return np.histogram(energy[chosen].sum(axis=1), EDGES)[0]


def test_every_kind_of_event_is_binned_as_a_plain_histogram_bins_it(mock):
    top, events = mock
    data = read_windows([top], EDGES, "multiples")
    assert data.detectors.tolist() == [*range(85), *range(200, 219)]
    shaped = np.array([0, 0, 1, 1, 0], dtype=bool)
    for n in range(19):
        plain, pulses = histogram(events["OSGL"], [n]), histogram(events["OPSD"], [n])
        assert data.counts[0, n].tolist() == ((plain + pulses) * ~shaped).tolist()
        assert data.counts[0, 85 + n].tolist() == (pulses * shaped).tolist()
        assert data.valid[0, n].tolist() == (~shaped).tolist() == (~data.valid[0, 85 + n]).tolist()
    for n, group in list(enumerate(MEMBERS))[19:]:
        assert data.counts[0, n].tolist() == histogram(events[f"OME{len(group)}"], group).tolist()
    live = np.linspace(0.8, 0.88, 19)
    assert data.livetime[0, :19] == pytest.approx(160 * live)
    assert data.livetime[0, 85:] == pytest.approx(160 * live * 0.85)
    assert data.livetime[0, 19] == pytest.approx(160 * live[0] * live[1] / 0.9)
    assert data.tracer == pytest.approx(240)
    assert list(data.pointings[0])[:4] == [A, 44, GOOD[0, 0], GOOD[1, 1]]
    assert list(data.pointings[0])[4:] == pytest.approx([83, 22, 173, 0], abs=1e-5)


def test_the_pseudo_detectors_are_osas(shared_data):
    with (shared_data / "response/pseudo_detectors.csv").open() as stream:
        listed = [tuple(map(int, row["members"].split())) for row in csv.DictReader(stream)]
    assert MEMBERS[19:] == listed


@given(
    st.lists(st.floats(1, 9000), min_size=2, max_size=20, unique=True),
    st.lists(st.floats(width=32), max_size=20),
)
def test_the_table_of_channels_is_a_binary_search(edges, energies):
    edges = np.sort(edges)
    near = edges.astype("f4")
    energy = np.concatenate(
        [np.array(energies, "f4"), near, *np.nextafter(near, [[0], [1e9]], dtype="f4")]
    )
    assert _Channels(edges)(energy).tolist() == np.searchsorted(edges, energy, "right").tolist()


def test_pulse_shape_events_stand_in_only_where_the_noise_calls_for_them(mock):
    low = SPIDataset.read(mock[0] / "scw", energy_edges=[25, 50, 100] * u.keV).observation
    assert low.detectors.tolist() == list(range(19)) and low.notes == ()
    dataset = SPIDataset.read(mock[0], energy_edges=EDGES)
    data = dataset.observation
    assert "700-2200 keV: took only the single events with a pulse-shape trigger" in data.notes[0]
    assert data.noise_warning(700, 2200) is None and "noise" in data.noise_warning(50, 700)
    with pytest.raises(ValueError, match="changes at 700 keV, inside the band 50-1400 keV"):
        dataset.resample_energy([50, 1400])
    singles = SPIDataset.read(mock[0], energy_edges=EDGES, events="singles")
    assert "noise" in singles.observation.noise_warning(700, 2200)
    dataset.models = singles.models = [point_source("Source", "84 23")]
    shaped, plain = (each.npred_signal().data[0, -19:, 2] for each in (dataset, singles))
    assert shaped == pytest.approx(0.85 * plain) and plain.sum() > 0


def test_the_default_channels_hold_any_band():
    edges = channels_for([(25.3, 50), (500, 1000)])
    assert {25.3, 50, 500, 1000} <= set(edges) and not ((edges > 500) & (edges < 1000)).any()
    assert set(channels_for()) <= set(FINE_EDGES)


@pytest.mark.parametrize(
    ("window", "fraction", "tracer", "pairs"),
    [("118900580010", 0.8497, 241, 0.947), ("169600130010", 0.8328, 272, 0.941)],
)
def test_real_housekeeping_gives_the_known_live_fraction(
    window, fraction, tracer, pairs, shared_data
):
    folder = Path(window)
    shutil.copytree(
        shared_data / f"scw/{window[:4]}/{window}.001", folder, copy_function=shutil.copyfile
    )
    folder.chmod(0o755)
    with fits.open(folder / COUNTERS) as hdus:
        start, stop = (
            1020.07 + int(hdus[1].header[k]) / 2**20 * SECOND for k in ("OBTSTART", "OBTEND")
        )
        triggers = [hdus[1].data[f"P__DF__CAFNV__L{n}"].sum() for n in range(19)]
    # Three hits in each event keep the file small.
    rng, detectors = (
        np.random.default_rng(0),
        np.repeat(range(19), np.int64(0.994 * np.array(triggers)) // 3),
    )
    triples = np.sort(rng.uniform(start, stop, len(detectors))), np.tile(detectors, (3, 1)).T
    events = {
        "OSGL": random_events(rng, 50, start, stop),
        "OME3": (*triples, np.ones((len(detectors), 3))),
    }
    write_events(folder, window, events, [start - 0.01, stop + 0.01], clock=1020.07, level=0)
    binned = read_window(window, folder, EDGES)
    seconds = (binned.tstop - binned.tstart) / SECOND
    assert seconds == pytest.approx((stop - start) / SECOND, abs=1e-3)
    assert binned.livetime[0] / seconds == pytest.approx(fraction, abs=5e-5)
    assert np.flatnonzero(binned.livetime[:19] == 0).tolist() == [1, 2, 5, 17]
    assert binned.tracer[0] == pytest.approx(tracer, abs=0.5)
    # MPE's live times of these revolutions, for detectors 0 and 3 together against 0 alone.
    assert binned.livetime[21] / binned.livetime[0] == pytest.approx(pairs, abs=0.002)


@pytest.mark.parametrize("window", ["078900560010", "169600130010"])
def test_a_window_that_starts_in_a_slew_gets_the_settled_attitude(window, shared_data):
    path = shared_data / f"scw/{window[:4]}/{window}.001" / ORBIT
    rows = fits.getdata(path)
    axes = Attitude.from_spacecraft(0, *(rows[f"{a}_SC{b}"] for b in "XZ" for a in ("RA", "DEC")))
    found = SkyCoord(*Orbit.read(path).settled(np.array([[0, 1e10]]))[:2], unit="deg")
    away = SkyCoord(*axes.angles[:2], unit="deg").separation(found).arcsec
    assert away[0] > 1400 and away[10:].max() < 5


@pytest.mark.parametrize(
    ("rows", "edges"),
    [
        (slice(0, 88, 15), [50, 67.5]),
        pytest.param(slice(None), [50, 67.5, 91, 122.5], marks=pytest.mark.release),
    ],
)
def test_the_real_crab_counts_come_back_from_mock_events(rows, edges, shared_data, tmp_path):
    data = SPIDataset.read(shared_data / "spi/crab_0044", energy_edges=edges).observation.take(rows)
    write_counts(tmp_path, data.pointings, data.counts, data.livetime, data.energy_edges)
    both = SPIDataset(data), SPIDataset.read("scw/", energy_edges=edges * u.keV)
    assert np.array_equal(both[1].observation.counts, data.counts)
    assert both[1].observation.livetime == pytest.approx(data.livetime, rel=1e-6)
    assert both[1].observation.attitude.axes == pytest.approx(data.attitude.axes, abs=1e-6)
    fluxes = []
    for dataset in both:
        dataset.models = [point_source("Crab", "83.633 22.014")]
        field = LightCurveSegmentationEstimator(binning="constant").run_field(dataset)
        fluxes.append(field["Crab"].flux.data.item())
    assert fluxes[1] == pytest.approx(fluxes[0], rel=1e-4) and fluxes[0] > 0.02


def lose(share, detector=None):
    def change(hdus):
        rows = hdus["SPI.-OSGL-ALL"].data
        lost = np.arange(len(rows)) % 100 < 100 * share
        lost &= detector is None or rows["DETE"] == detector
        hdus["SPI.-OSGL-ALL"].data = rows[~lost]

    return change


def put(hdu, name, rows, value):
    def change(hdus):
        hdus[hdu].data[name][rows] = value

    return change


def renumber(hdus):
    detectors = hdus["SPI.-OSGL-ALL"].data["DETE"]
    detectors[detectors == 7] = 8


def keyword(**cards):
    return lambda hdus: [hdu.header.update(cards) for hdu in hdus[1:]]


@pytest.mark.parametrize(
    ("file", "change", "reason"),
    [
        (EVENTS, lose(0.07), "self-check failed: the events hold 0.947"),
        (EVENTS, lambda hdus: hdus.pop("SPI.-OME2-ALL"), "self-check failed"),
        (EVENTS, renumber, "self-check failed: the events of detector 7"),
        (EVENTS, keyword(SPIMODE=42), "SPI is in mode 42"),
        (EVENTS, keyword(SWID=B), f"spi_oper.fits is that of window {B}"),
        (EVENTS, put("SPI.-GNRL-GTI", "STOP", slice(None), START), "no good time"),
        (EVENTS, put("SPI.-OSGL-ALL", "TIME", slice(None), START), "TIME and OB_TIME disagree"),
        (COUNTERS, keyword(SW_TYPE="SLEW"), "not a pointing"),
        (COUNTERS, put(1, "P__DF__CAFDT__L3", slice(150), 2e7), "covers only"),
        (COUNTERS, put(2, "OB_TIME", slice(None), 0), "only 0 s of good time"),
        (ORBIT, put(1, "RA_SCX", slice(9), 80), "unsteady"),
        (ORBIT, put(1, "RA_SCX", slice(None), np.nan), "no attitude"),
        (ORBIT, put(1, "DEC_SCZ", slice(None), 30), "not perpendicular"),
    ],
)
def test_a_faulty_window_is_dropped_with_its_reason(file, change, reason, first):
    edit(first / file, change)
    data = read_windows([Path("scw")])
    assert data.pointings["id"].tolist() == [B] and data.dropped["id"].tolist() == [A]
    assert reason in data.dropped["reason"][0] and f"{A} (" in data.notes[0]


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda content: content[:-3000], "cut short"),
        (lambda content: content[:-6] + b"\0" * 6, "corrupt"),
        (lambda content: gzip.decompress(content)[:100_000], "cut short"),
        (lambda content: b"<html>", "not a FITS file"),
        (lambda content: b"", "not a FITS file"),
    ],
)
def test_a_damaged_file_drops_its_window(spoil, reason, first):
    (first / EVENTS).write_bytes(spoil((first / EVENTS).read_bytes()))
    assert reason in read_windows([Path("scw")]).dropped["reason"][0]
    with pytest.raises(ValueError, match=f"no science window can be used: {A} .*{reason}"):
        SPIDataset.read(first)


@pytest.mark.parametrize(
    ("file", "change", "cause"),
    [
        (
            EVENTS,
            lambda h: h["SPI.-OSGL-ALL"].columns.change_name("ENERGY", "E"),
            "no column ENERGY",
        ),
        (EVENTS, lambda h: h["SPI.-OSGL-ALL"].columns.change_unit("ENERGY", "MeV"), "in 'mev'"),
        (EVENTS, lambda hdus: hdus.pop("SPI.-OPSD-ALL"), "no table SPI.-OPSD-ALL"),
        (EVENTS, lambda hdus: hdus.pop("SPI.-GNRL-GTI"), "no table SPI.-GNRL-GTI"),
        (EVENTS, put("SPI.-OSGL-ALL", "DETE", 5, 19), "detector 19"),
        (EVENTS, put("SPI.-GNRL-GTI", "STOP", 1, 52693.0), "not an IJD"),
        (COUNTERS, lambda hdus: hdus.pop(2), "no table SPI.-SCHK-CNV"),
    ],
)
def test_an_unknown_layout_is_refused(file, change, cause, first):
    edit(first / file, change)
    with pytest.raises(ValueError, match=f"{A}.001/{file}: unknown layout.*{cause}"):
        SPIDataset.read("scw")
    assert SPIDataset.read("scw", exclude=[A]).dropped["reason"].tolist() == ["excluded"]


def test_gaps_and_wild_rows_of_housekeeping_leave_the_live_time_right(first):
    def spoil(hdus):
        hdus[1].data["P__DF__CAFDT__L0"][20:23] = 4e9
        hdus[1].data["P__DF__CAFDT__L0"][75:85] = 9e6  # outside the good time
        for hdu in hdus[1:]:
            hdu.data = hdu.data[np.r_[:100, 120 : len(hdu.data)]]

    edit(first / COUNTERS, spoil)
    assert read_windows([first]).livetime[0, 0] == pytest.approx(160 * 0.8)


def test_a_detector_that_falls_silent_is_left_out(mock, tmp_path):
    time, detector, energy = mock[1]["OSGL"]
    kept = (detector != 4) | (time < START + 140 * SECOND)
    write_window(tmp_path, A, {"OSGL": (time[kept], detector[kept], energy[kept])}, GOOD)
    data = read_windows([tmp_path])
    assert np.flatnonzero(data.livetime[0] == 0).tolist() == [4] and "were off" in data.notes[0]


def test_slews_and_other_modes_are_listed_and_versions_count_once(first):
    shutil.copytree(first, first.with_suffix(".000"))
    for name in ("004400010021", "004400030010", "004400040012"):
        Path(f"scw/0044/{name}.001").mkdir()
    Path("scw/0044/rev.001").mkdir()
    dataset = SPIDataset.read(["scw", first])
    assert dataset.pointings["id"].tolist() == [A, B]
    slew, other, engineering = dataset.dropped["reason"]
    assert (slew, engineering) == ("a slew", "an engineering window") and "another mode" in other
    dataset.write("saved.fits")
    assert SPIDataset.read(["saved.fits", "scw"]).pointings["id"].tolist() == [A, B]


def test_a_selection_names_windows_or_pointings_and_spares_the_reading(first):
    (first / EVENTS).write_bytes(b"never opened")
    for selection in (
        {"exclude": A},
        {"exclude": A[:8]},
        {"include": f"scw/0044/{B}.001/swg.fits"},
    ):
        dataset = SPIDataset.read("scw", **selection)
        assert dataset.pointings["id"].tolist() == [B] and "FITS" not in str(dataset.notes)
    assert len(dataset.select(exclude="004400020020").pointings) == 1  # another part of it
    with pytest.raises(ValueError, match=r"before time_min"):
        SPIDataset.read("scw", time_min="2004-01-01")


def test_memory_holds_one_windows_events_for_each_thread(first, monkeypatch):
    monkeypatch.setattr(read, "usable_cores", lambda: 1)

    def peak(n):
        tracemalloc.start()
        sources = [read._sources([first])[A]] * n
        assert len(list(read._in_parallel(sources, EDGES))) == n
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(5) < peak(1) + 500_000  # a window's events take 950,000 bytes
