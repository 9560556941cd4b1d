import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time, TimeDelta
from gammapy.data import GTI
from helpers.small_field import FLARE, PLACES, N, mid_mjd, pulls, small_field, true_fluxes
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from gammapy_spiseg import LightCurveSegmentationEstimator as Estimator
from gammapy_spiseg.core.time_bins import TimeBins
from gammapy_spiseg.data.times import to_time
from gammapy_spiseg.estimators.band_tables import BinExposures


def test_a_plain_rule_is_for_the_sources_only():
    dataset = small_field(background_drift=np.where(np.arange(N) < 20, 1, 1.1))
    field = Estimator(binning="constant").run_field(dataset)
    assert set(field.summary()["n_bins"]) == {1}
    assert 20 in field.background()["first"]
    field = Estimator(binning={"background": "exposure"}).run_field(dataset)
    assert len(field.background()) == N and len(field.bins("Flare X-1")) == 3


@pytest.mark.parametrize("scale", [6 * u.h, "0.25 d"])
def test_time_scale(dataset, scale):
    bins = Estimator(binning={"Steady": scale}).run_field(dataset).bins("Steady")
    step = (dataset.observation.ijd - dataset.pointings["tstart"][0]) // 0.25
    assert bins["n_exposures"].tolist() == np.unique(step, return_counts=True)[1].tolist()


@pytest.mark.parametrize("form", ["mjd", "iso", "time", "gti"])
def test_own_intervals_go_by_mid_time_and_the_rest_is_flagged(dataset, form):
    middle = mid_mjd(dataset)
    mjd = middle[[[10, 20], [20, 41], [60, 70]]] - 1e-4
    time = Time(mjd, format="mjd", scale="tt")
    forms = {"mjd": mjd, "iso": time.utc.isot.tolist(), "time": list(time)}
    intervals = forms[form] if form in forms else GTI.create(time[:, 0], time[:, 1])
    bins = Estimator(binning={"Steady": intervals}).run_field(dataset).bins("Steady")
    assert bins["first"].tolist() == [0, 10, 20, 41, 60, 70]
    assert bins["flags"].tolist() == ["outside", "", "", "outside", "", "outside"]


def test_the_papers_last_step(dataset, field):
    fine = Estimator(binning={"Steady": "exposure", "default": field}).run_field(dataset)
    assert fine.summary()["n_bins"].tolist() == [3, N, 1, 1]
    assert fine.background()["first"].tolist() == field.background()["first"].tolist()
    assert pulls(fine.bins("Steady"), 0.05).std() == pytest.approx(1, abs=0.25)


def test_earlier_bins_from_a_file_and_a_source_that_they_lack(dataset, tmp_path):
    places = {name: place for name, place in PLACES.items() if name != "Flare X-1"}
    earlier = small_field(places, {name: true_fluxes()[name] for name in places})
    Estimator(binning={"Steady": "12 h"}).run_field(earlier).write(tmp_path / "field.fits")
    field = Estimator(binning=tmp_path / "field.fits").run_field(dataset)
    assert field.summary()["n_bins"].tolist() == [3, 4, 1, 1]
    assert "searched the sources that the earlier result lacks: Flare X-1" in field.notes


def test_a_search_starts_from_earlier_bins_when_data_are_added(dataset, monkeypatch):
    earlier = Estimator().run_field(dataset.select(include=dataset.pointings["id"][:45].tolist()))
    from gammapy_spiseg.estimators import band_fits as fitting

    calls, search = [], fitting.search_counts
    monkeypatch.setattr(
        fitting, "search_counts", lambda *args, **kw: calls.append(args[2]) or search(*args, **kw)
    )
    field = Estimator(start_from=earlier).run_field(dataset)
    assert np.flatnonzero(calls[0].starts[:, 0]).tolist() == [0, FLARE.start]
    assert field.bins("Flare X-1")["first"].tolist() == [0, FLARE.start, FLARE.stop]


def test_forced_change_points(dataset):
    times = mid_mjd(dataset)[[7, 60]] - 1e-4
    field = Estimator(
        change_points={"Steady": times, "Blank": times[0], "background": times[1:]},
        binning={"Blank": "constant"},
    ).run_field(dataset)
    assert field.bins("Steady")["first"].tolist() == [0, 7, 60]
    assert field.bins("Blank")["first"].tolist() == [0, 7]
    assert 60 in field.background()["first"]


@given(st.data(), st.integers(1, 12), st.integers(1, 4))
def test_bins_equal_a_plain_loop(data, n, k):
    starts, seen = (data.draw(arrays(bool, (n, k))) for _ in range(2))
    expected = {}
    for j, p in np.argwhere(seen.T):
        expected.setdefault((j, starts[: p + 1, j].sum()), []).append(p)
    bins = BinExposures(TimeBins(starts), seen)
    assert list(zip(bins.component, bins.first, bins.last, bins.n_exposures, strict=True)) == [
        (j, rows[0], rows[-1], len(rows)) for (j, _), rows in expected.items()
    ]


def test_one_date_cuts_selections_and_bins_at_the_same_exposure(dataset):
    # 30 s after a pointing's middle in UTC; read as TT, it would be before it.
    date = (to_time(dataset.observation.ijd[40]) + 30 * u.s).utc.isot
    assert len(dataset.select(time_max=date).pointings) == 41
    field = Estimator(binning="constant", change_points={"Steady": date}).run_field(dataset)
    assert field.bins("Steady")["first"].tolist() == [0, 41]


@pytest.mark.parametrize("duration", ["12 h", 0.5 * u.d, TimeDelta(43200, format="sec")])
def test_a_duration_means_the_same_everywhere(dataset, duration):
    ijd = dataset.observation.ijd
    sizes = np.bincount(((ijd - dataset.pointings["tstart"][0]) // 0.5).astype(int))
    sizes = sizes[sizes > 0].tolist()
    field = Estimator(binning=duration).run_field(dataset)
    assert field.bins("Steady")["n_exposures"].tolist() == sizes
    assert [len(piece.pointings) for piece in dataset.split_by_time(duration)] == sizes
    other = dataset.copy()
    other.time_bins = {"Steady": duration}
    assert len(other.time_bins["Steady"]) == len(sizes) - 1


def test_edges_give_touching_bins(dataset):
    edges = Time([*dataset.gti.time_start[[0, 10, 45]], dataset.gti.time_stop[-1]])
    bins = Estimator(binning={"Steady": edges}).run_field(dataset).bins("Steady")
    assert bins["first"].tolist() == [0, 10, 45]
    assert not any(bins["flags"])


def test_times_that_miss_the_data_do_not_pass_in_silence(dataset):
    with pytest.raises(ValueError, match="no exposure has its middle in the intervals"):
        Estimator(binning={"Steady": ["2010-01-01", "2010-01-02"]}).run_field(dataset)
    with pytest.raises(ValueError, match="is not an MJD"):
        Estimator(change_points={"Steady": dataset.pointings["tstart"][5]})
    field = Estimator(binning="constant", change_points={"Steady": 55000}).run_field(dataset)
    assert "Steady: 1 change point(s) lie outside the data, and do nothing" in field.notes
