import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.modeling.models import GaussianSpatialModel
from helpers.osa import write_osa_group

from gammapy_spiseg import SPIDataset, StepTemporalModel, point_source, simulate_dataset
from gammapy_spiseg.data.times import to_time
from gammapy_spiseg.datasets.demo import demo_dataset, demo_fluxes
from gammapy_spiseg.datasets.simulate import dither_pointings
from gammapy_spiseg.instrument.attitude import unit_vector
from gammapy_spiseg.instrument.orbit import revolution_at

CENTRE = SkyCoord(80, 20, unit="deg")
POINTINGS = dither_pointings(CENTRE, 30)


def source():
    return point_source("Sim", "81 21")


def signal(model, **options):
    options = {"background_rate": 0, "poisson": False, **options}
    return simulate_dataset(model, POINTINGS, **options).observation.counts


@pytest.mark.parametrize(
    ("dither", "n_points", "widest"), [("5x5", 25, 6.14), ("hexagonal", 7, 2.17), ("staring", 1, 0)]
)
@pytest.mark.parametrize("centre", [CENTRE, SkyCoord(10, 89, unit="deg").galactic])
def test_dither_patterns(dither, n_points, widest, centre):
    table = dither_pointings(centre, 300, dither=dither)
    axes = SkyCoord(table["ra_x"], table["dec_x"], unit="deg")
    assert len(np.unique(unit_vector(axes.ra.deg, axes.dec.deg).round(6), axis=0)) == n_points
    assert axes.separation(centre).deg.max() == pytest.approx(widest, abs=0.01)
    if n_points > 1:
        steps = axes[1:n_points].separation(axes[: n_points - 1]).deg
        assert np.allclose(steps, 2.17, atol=0.01)
    assert len(set(table["id"])) == 300
    phase = revolution_at(table["tstart"]) - table["revolution"]
    assert 0.06 < phase.min() < phase.max() < 0.9


def test_fluxes_are_exact_in_each_exposure_and_channel():
    edges = [25, 50, 100]
    nominal = source().spectral_model.integral(25 * u.keV, 100 * u.keV)
    factor = np.linspace(0, 3, 30)
    given = signal(source(), energy_edges=edges, fluxes={"sim": nominal * factor})
    assert given.sum() > 1000
    assert np.allclose(given, signal(source(), energy_edges=edges) * factor[:, None, None])


def test_a_temporal_model_is_averaged_over_the_exposure():
    start, stop = POINTINGS["tstart"], POINTINGS["tstop"]
    step = start[10] + 0.25 * (stop[10] - start[10])
    model = source()
    model.temporal_model = StepTemporalModel(
        to_time([start[0], step]), to_time([step, stop[-1]]), [1, 5]
    )
    ratio = signal(model).sum(axis=(1, 2)) / signal(source()).sum(axis=(1, 2))
    assert np.allclose(ratio, [1] * 10 + [4] + [5] * 19)


def test_an_extended_source_casts_a_softer_shadow():
    wide = source()
    wide.spatial_model = GaussianSpatialModel(lon_0="81 deg", lat_0="21 deg", sigma="3 deg")
    extended, point = signal(wide), signal(source())
    assert extended.sum() == pytest.approx(point.sum(), rel=0.15)
    assert extended.std(axis=1).mean() < 0.5 * point.std(axis=1).mean()


def test_background_is_rate_times_pattern_times_drift():
    pattern, drift = np.linspace(0.9, 1.1, 19), np.linspace(1, 2, 30)
    options = {"background_pattern": pattern, "background_drift": drift, "poisson": False}
    data = simulate_dataset(
        [], POINTINGS, energy_edges=[20, 40, 80], background_rate=[3, 1], **options
    ).observation
    rates = data.counts / data.livetime[..., None]
    assert np.allclose(rates, drift[:, None, None] * pattern[:, None] * [3, 1])
    assert np.allclose(data.tracer / data.tracer[0], drift[:, None])


def test_counts_are_poisson_and_follow_the_seed():
    mean = simulate_dataset(source(), poisson=False).observation.counts
    first, again, other = (simulate_dataset(source(), seed=s).observation.counts for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    pulls = (first - mean) / np.sqrt(mean)
    assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=2.5 / pulls.size**0.5)


def test_detectors_die_on_their_dates():
    pointings = dither_pointings(CENTRE, 100, start="2010-05-26")
    data = simulate_dataset(source(), pointings).observation
    dead = [np.flatnonzero(~data.counts[row].any(axis=1)).tolist() for row in (0, -1)]
    assert dead == [[2, 5, 17], [1, 2, 5, 17]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fluxes": {"Sim": [1, 2]}}, r"the flux of 'Sim' has the shape \(2,\), not \(30,\)"),
        ({"fluxes": {"Sin": 1}}, "closest names are 'Sim'"),
        ({"fluxes": {"Sim": -10}}, "negative or NaN counts"),
        ({"background_pattern": [1, 2]}, "background_pattern has the shape"),
        ({"energy_edges": [50, 25]}, "rising"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        simulate_dataset(source(), POINTINGS, **options)


def test_simulated_data_read_back_from_an_osa_group(tmp_path):
    simulated = simulate_dataset(source(), POINTINGS, energy_edges=[25, 50, 100])
    read = SPIDataset.read(write_osa_group(simulated.observation, tmp_path))
    assert np.array_equal(read.counts.data, simulated.counts.data)


def test_the_demo_follows_its_true_curves():
    dataset, truth = demo_dataset(seed=3), demo_fluxes()
    assert "simulated" in dataset.notes[0]
    names = [model.name for model in dataset.sources_in_view]
    assert names == truth.colnames[2:]
    model = dataset.counts_model(25 * u.keV, 50 * u.keV)
    rest = model.counts - model.sources.predict(np.column_stack([truth[name] for name in names]))
    background = np.outer(rest.sum(axis=1), rest.sum(axis=0)) / rest.sum()
    assert np.mean((rest - background) ** 2 / model.counts) == pytest.approx(18 / 19, abs=0.06)
