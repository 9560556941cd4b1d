"""Every model in Gammapy's registries, against a plain dense sum of its own values."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from gammapy.maps import MapAxis, RegionNDMap
from gammapy.modeling import Parameter
from gammapy.modeling import models as stock
from hypothesis import given
from hypothesis import strategies as st

from gammapy_spiseg import StepTemporalModel, dither_pointings, point_source, simulate_dataset
from gammapy_spiseg.data.times import to_time
from gammapy_spiseg.datasets.integrals import bin_flux, mean_norm

DNDE = u.Unit("cm-2 s-1 keV-1")
EDGES = np.array([25.0, 50, 400, 600])
POWER = {"amplitude": 6e-4 * DNDE, "reference": "100 keV"}
NODES = [20, 70, 300, 470, 470.2, 470.4, 700] * u.keV
PEAKED = np.array([9, 4, 1, 1, 500, 1, 0.5])


def power_law():
    return stock.PowerLawSpectralModel(index=2.2, **POWER)


def line(mean=478.0, sigma=1.2):
    return stock.GaussianSpectralModel(
        amplitude="1e-2 cm-2 s-1", mean=mean * u.keV, sigma=sigma * u.keV
    )


def table_of_spectra():
    energy = MapAxis.from_nodes(NODES, name="energy_true", interp="log")
    tilt = MapAxis.from_nodes([0.0, 1.0], name="tilt")
    data = 1e-5 * np.array([PEAKED, 2 * PEAKED])[..., None, None]
    table = RegionNDMap.create(None, axes=[energy, tilt], data=data, unit=DNDE)
    return stock.TemplateNDSpectralModel(table, filename="table.fits")


class HiddenLine(stock.SpectralModel):
    """A user's model, none of whose parameters tells where its line and its edge are."""

    tag = "HiddenLine"
    amplitude = Parameter("amplitude", 1e-5 * DNDE)

    @staticmethod
    def evaluate(energy, amplitude):
        kev = energy.to_value("keV")
        return amplitude * (1 + (kev > 88) + 900 * np.exp(-0.5 * ((kev - 511) / 0.1) ** 2))


SPECTRA = [
    power_law(),
    line(),
    stock.ConstantSpectralModel(const=1e-5 * DNDE),
    stock.PowerLaw2SpectralModel(amplitude="0.1 cm-2 s-1", emin="20 keV", emax="100 keV"),
    stock.BrokenPowerLawSpectralModel(index1=1, index2=4, amplitude=1e-3 * DNDE, ebreak="81 keV"),
    stock.SmoothBrokenPowerLawSpectralModel(index1=1, index2=3, ebreak="81 keV", beta=0.1, **POWER),
    stock.ExpCutoffPowerLawSpectralModel(lambda_="0.1 keV-1", **POWER),
    stock.ExpCutoffPowerLaw3FGLSpectralModel(ecut="30 keV", **POWER),
    stock.SuperExpCutoffPowerLaw3FGLSpectralModel(ecut="150 keV", **POWER),
    stock.SuperExpCutoffPowerLaw4FGLSpectralModel(expfactor=20, **POWER),
    stock.SuperExpCutoffPowerLaw4FGLDR3SpectralModel(expfactor=0.5, **POWER),
    stock.LogParabolaSpectralModel(**POWER),
    stock.LogParabola2SpectralModel(escale="50 keV", **POWER),
    stock.TemplateSpectralModel(NODES, 1e-5 * PEAKED * DNDE),
    table_of_spectra(),
    stock.ScaleSpectralModel(power_law() + line(), norm=3),
    power_law() - line(),
    HiddenLine(),
]
FACTORS = [
    stock.PowerLawNormSpectralModel(tilt=0.5, reference="100 keV"),
    stock.LogParabolaNormSpectralModel(alpha=0.2, beta=0.3, reference="100 keV"),
    stock.ExpCutoffPowerLawNormSpectralModel(lambda_="0.01 keV-1", reference="100 keV"),
    stock.PiecewiseNormSpectralModel(NODES, PEAKED),
    stock.EBLAbsorptionNormSpectralModel(
        NODES[[0, 2, -1]], [0.01, 1], np.array([[1, 0.9, 0.8], [1, 0.5, 0.1]]) * u.one, 0.5, 1
    ),
]


def named(model):
    return type(model).__name__


def dense_flux(model, edges, step=0.002):
    energy = np.arange(edges[0] + step / 2, edges[-1], step)
    values = model(energy * u.keV).to_value(DNDE).ravel() * step
    return np.add.reduceat(values, np.searchsorted(energy, edges[:-1]))


@pytest.mark.parametrize("part", SPECTRA + FACTORS, ids=named)
def test_spectra_alone_and_with_a_line(part):
    if any(part is factor for factor in FACTORS):
        models = [power_law() * part, (power_law() + line(sigma=0.05)) * part]
    else:
        models = [part, part + line()]
    for model in models:
        flux = bin_flux(model, EDGES).to_value("cm-2 s-1")
        np.testing.assert_allclose(flux, dense_flux(model, EDGES), rtol=1e-4, atol=1e-30)


@given(mean=st.floats(30, 590), sigma=st.floats(-3, 1).map(lambda power: 10**power))
def test_a_line_in_a_product_keeps_its_flux_however_narrow(mean, sigma):
    product = line(mean, sigma) * stock.PowerLawNormSpectralModel(norm=2, reference="100 keV")
    exact = 2 * line(mean, sigma).integral(EDGES[:-1] * u.keV, EDGES[1:] * u.keV)
    assert u.allclose(bin_flux(product, EDGES), exact, rtol=1e-6, atol=1e-9 * exact.unit)


def test_naimas_radiative_models():
    naima = pytest.importorskip("naima")
    electrons = naima.models.ExponentialCutoffPowerLaw(1e36 / u.eV, 1 * u.TeV, 2.5, 300 * u.TeV)
    for process in (naima.models.Synchrotron, naima.models.InverseCompton):
        model = stock.NaimaSpectralModel(process(electrons, nEed=20))
        edges = np.geomspace(EDGES[:-1], EDGES[1:], 300)
        middles = np.sqrt(edges[1:] * edges[:-1])
        values = model(middles.ravel() * u.keV).to_value(DNDE).reshape(middles.shape)
        dense = (values * np.diff(edges, axis=0)).sum(axis=0)
        np.testing.assert_allclose(bin_flux(model, EDGES).to_value("cm-2 s-1"), dense, rtol=1e-4)


START, REFERENCE = 1200.0, {"t_ref": 52744.01 * u.d}


def template(norm, days, method="linear"):
    meta = {"MJDREFI": 52744, "MJDREFF": 0.0, "TIMEUNIT": "d", "TIMESYS": "TT"}
    table = Table({"TIME": days * u.d, "NORM": np.array(norm, dtype=float)}, meta=meta)
    model = stock.LightCurveTemplateTemporalModel.from_table(table, filename="curve.fits")
    model.method = method
    return model


def phase_curve(norm, f0, f1=0.0):
    table = Table({"PHASE": np.linspace(0, 1, len(norm)), "NORM": np.array(norm, dtype=float)})
    spin = {"f0": f0 / u.s, "f1": f1 / u.s**2, "f2": 0 / u.s**3}
    return stock.TemplatePhaseCurveTemporalModel(table, phi_ref=0.3, **spin, **REFERENCE)


class Parabola(stock.TemporalModel):
    tag = "Parabola"

    def evaluate(self, time):
        return (time.value - 52744) ** 2 * u.one


FLARE = [1, 1, 300, 1, 2], np.array([-1, 0.0401, 0.0402, 0.0403, 1])
CURVES = [
    stock.ConstantTemporalModel(),
    stock.LinearTemporalModel(alpha=1, beta="3 d-1", **REFERENCE),
    stock.ExpDecayTemporalModel(t0="1.2 h", **REFERENCE),
    stock.GaussianTemporalModel(sigma="0.5 h", **REFERENCE),
    stock.GeneralizedGaussianTemporalModel(t_rise="0.02 d", t_decay="0.05 d", **REFERENCE),
    stock.GeneralizedGaussianTemporalModel(t_rise="2 s", t_decay="5 s", **REFERENCE),
    stock.PowerLawTemporalModel(alpha=-1, t0="1 d", t_ref=52743.9 * u.d),
    stock.SineTemporalModel(amp=0.8, omega="30 rad/d", **REFERENCE),
    stock.SineTemporalModel(amp=0.8, omega="0.0222 rad/s", **REFERENCE),
    template(*FLARE),
    template(*FLARE, method="nearest"),
    phase_curve([1, 5, 2, 0, 1], 1e-4, 1e-10),
    phase_curve([1, 5, 2, 0, 3], 1 / 283),
    phase_curve([1, 5, 2, 0, 1], 0.0),
    StepTemporalModel(to_time([1199, 1200.04]), to_time([1200.04, 1201]), [1, 3]),
    Parabola(),
]


@pytest.mark.parametrize("model", CURVES, ids=named)
def test_mean_in_each_exposure_is_that_of_the_models_values(model):
    start, length = START + np.array([0, 0.03]), np.array([0.02, 0.04])
    times = start[:, None] + length[:, None] * (np.arange(40_000) + 0.5) / 40_000
    expected = u.Quantity(model(to_time(times.ravel())), "").value.reshape(2, -1).mean(axis=1)
    tolerance = 3e-3 if getattr(model, "method", "") == "nearest" else 1e-4  # the sum's own error
    assert mean_norm(model, start, start + length) == pytest.approx(expected, rel=tolerance)


def test_no_model_of_the_registries_is_left_out():
    tested = {type(model) for model in SPECTRA + FACTORS + CURVES}
    known = {*stock.SPECTRAL_MODEL_REGISTRY, *stock.TEMPORAL_MODEL_REGISTRY}
    # That one is too slow for the dense sum above, and has its own test.
    assert known - tested == {stock.NaimaSpectralModel}


def test_predicted_counts():
    source = point_source("Test", "70 -25")
    pointings = dither_pointings(source.position, 5)
    dataset = simulate_dataset(source, pointings, energy_edges=[400, 600], seed=1)

    def counts(spectrum, temporal=None):
        dataset.models = [stock.SkyModel(spectrum, source.spatial_model, temporal, name="Test")]
        return dataset.npred_signal().data.sum()

    steady = counts(power_law())
    assert counts(line()) > 0.5 * steady
    assert counts(power_law() + line()) == pytest.approx(steady + counts(line()), rel=1e-6)
    ones = template([1, 1], np.array([-9000, 9000])), phase_curve([1, 1, 1], 30.0)
    assert [counts(power_law(), each) for each in ones] == pytest.approx([steady] * 2, rel=1e-6)


def test_a_curve_that_depends_on_energy_is_refused_by_name():
    axes = [
        MapAxis.from_energy_edges(EDGES * u.keV),
        MapAxis.from_edges([0, 1, 2] * u.d, name="time"),
    ]
    model = stock.LightCurveTemplateTemporalModel(RegionNDMap.create(None, axes=axes))
    with pytest.raises(ValueError, match="LightCurveTemplateTemporalModel that depends on energy"):
        mean_norm(model, np.array([START]), np.array([START + 1]))
