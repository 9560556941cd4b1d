"""OGIP spectra in their many layouts, against a plain matrix product and a plain chi2."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling import Fit
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel
from helpers.lightcurves import table_hdu, write_hdus
from helpers.other_instruments import read_hxmt

from gammapy_spiseg.io.spectra.read import read_spectrum

TRUE, EDGES, SECONDS = np.geomspace(10, 200, 13), np.geomspace(12, 150, 7), 500.0
AREA = np.linspace(300, 80, 12)
SHARES = np.random.default_rng(0).uniform(0.1, 1, (12, 6)) * [0, 1, 1, 0, 1, 1]
SHARES /= SHARES.sum(axis=1, keepdims=True)
SIGNAL = SECONDS * (-10 * np.diff(1 / TRUE) * AREA) @ SHARES  # of 10 / E**2
LEVEL = np.linspace(9000, 4000, 6)


def with_model(dataset):
    spectrum = PowerLawSpectralModel(index=2, amplitude="1e-3 cm-2 s-1 keV-1", reference="100 keV")
    spectrum.index.frozen = True
    dataset.models = [SkyModel(spectrum)]
    return dataset


def write_response(path, values, first=0, stated=True):
    """Two groups of channels in each row, in arrays of variable length."""
    columns = [
        fits.Column("ENERG_LO", "D", array=TRUE[:-1] / 1000, unit="MeV"),
        fits.Column("ENERG_HI", "D", array=TRUE[1:] / 1000, unit="MeV"),
        fits.Column("N_GRP", "I", array=[2] * 12),
        fits.Column("F_CHAN", "3I", array=[[first + 1, first + 4, 0]] * 12),
        fits.Column("N_CHAN", "3I", array=[[2, 2, 0]] * 12),
        fits.Column("MATRIX", "PD()", array=list(values[:, [1, 2, 4, 5]])),
    ]
    matrix = fits.BinTableHDU.from_columns(columns, name="MATRIX")
    matrix.header.update({"TLMIN4": first} if stated else {})
    bounds = {"CHANNEL": first + np.arange(6), "E_MIN": EDGES[:-1], "E_MAX": EDGES[1:]}
    return write_hdus(path, table_hdu(bounds), matrix)


def write_spectrum(path, first=0, exposure=SECONDS, header=None, **columns):
    columns = {"CHANNEL": first + np.arange(6), **columns}
    return write_hdus(path, table_hdu(columns, EXPOSURE=exposure, **(header or {})))


@pytest.fixture
def rsp(tmp_path):
    return write_response(tmp_path / "a.rsp", SHARES * AREA[:, None])


@pytest.mark.parametrize(("first", "stated"), [(0, True), (1, True), (1, False), (35, True)])
@pytest.mark.parametrize("folded", [True, False])
def test_predicted_counts(tmp_path, first, stated, folded):
    write_response(tmp_path / "a.rmf", SHARES * AREA[:, None] ** folded, first, stated)
    area = {"ENERG_LO": TRUE[:-1], "ENERG_HI": TRUE[1:], "SPECRESP": AREA}
    write_hdus(tmp_path / "a.arf.gz", table_hdu(area))
    header = {"RESPFILE": "/elsewhere/a.rmf", "ANCRFILE": "NONE" if folded else "a.arf"}
    columns = {"RATE": np.full(6, 0.01), "QUALITY": [5, 0, 0, 0, 0, 0]}
    path = write_spectrum(tmp_path / "a.pha", first, header=header | {"AREASCAL": 0.5}, **columns)
    dataset = with_model(read_spectrum(path))
    np.testing.assert_allclose(dataset.npred().data.ravel(), SIGNAL / 2, rtol=1e-6)
    assert dataset.counts.data.ravel()[1:].tolist() == [5] * 5
    assert dataset.mask_safe.data.ravel().tolist() == [False] + [True] * 5


@pytest.mark.parametrize("kind", ["poisson", "gaussian", "exact", "net"])
def test_the_fit_is_that_of_a_plain_chi2(tmp_path, rsp, kind):
    total = np.round(1.3 * SIGNAL + LEVEL)
    spread = {"poisson": np.sqrt(LEVEL / 4), "exact": 0 * LEVEL}.get(kind, 0.05 * LEVEL)
    variance = total + spread**2
    source = {"COUNTS": total, "header": {"BACKSCAL": 0.5}}
    # Twice the time and twice the region.
    other = {"RATE": 2 * LEVEL / SECONDS, "STAT_ERR": 2 * spread / SECONDS}
    if kind == "poisson":
        other = {"COUNTS": 4 * LEVEL}
    elif kind == "net":
        source = {"RATE": (total - LEVEL) / SECONDS, "STAT_ERR": np.sqrt(variance) / SECONDS}
    background = write_spectrum(tmp_path / "b.pha", exposure=2 * SECONDS, **other)
    path = write_spectrum(tmp_path / "a.pha", **source)
    dataset = read_spectrum(path, rmf=rsp, background="none" if kind == "net" else background)
    Fit().run(with_model(dataset))
    amplitude = dataset.models[0].spectral_model.amplitude
    error = 1e-3 / np.sqrt(np.sum(SIGNAL**2 / variance))
    assert amplitude.value == pytest.approx(1.3e-3, abs=0.05 * error)
    assert amplitude.error == pytest.approx(error, rel=0.03)


def test_refusals(tmp_path, rsp):
    path = write_spectrum(tmp_path / "a.pha", COUNTS=np.ones(6), header={"BACKFILE": "gone.pha"})
    with pytest.raises(FileNotFoundError, match=r"a\.pha: its BACKFILE 'gone\.pha'"):
        read_spectrum(path, rmf=rsp)
    with pytest.raises(ValueError, match=r"a\.pha: names no response"):
        read_spectrum(path, background="none")
    with pytest.raises(ValueError, match=r"a\.rmf: holds no effective area"):
        read_spectrum(path, background="none", rmf=write_response(tmp_path / "a.rmf", SHARES))
    with pytest.raises(ValueError, match=r"a\.rsp: has no table with the columns CHANNEL, COUNTS"):
        read_spectrum(rsp)
    fits.setval(rsp, "TLMIN4", value=2, ext=2)
    with pytest.raises(ValueError, match=r"a\.rsp: row 1 .* counted from 2"):
        read_spectrum(path, background="none", rmf=rsp)


def test_hxmt_as_built_by_hand(shared_data):
    stem = shared_data / "other_instruments/hxmt_he_crab/P011160506306_HE_"
    ours = read_spectrum(f"{stem}TOTAL.fits", background=f"{stem}BKG.fits", rmf=f"{stem}RSP.fits")
    ours.mask_fit = ours.counts.geom.energy_mask(28 * u.keV, 250 * u.keV)
    by_hand = read_hxmt(shared_data)
    assert with_model(ours).stat_sum() == pytest.approx(with_model(by_hand).stat_sum(), rel=1e-5)


def test_hess_as_gammapy_reads_it(shared_data):
    path = shared_data / "other_instruments/hess_crab/pha_obs23523.fits"
    datasets = read_spectrum(path), SpectrumDatasetOnOff.read(path)
    for dataset in datasets:
        dataset.models = [SkyModel(PowerLawSpectralModel(amplitude="3e-11 cm-2 s-1 TeV-1"))]
    assert datasets[0].stat_sum() == pytest.approx(datasets[1].stat_sum(), rel=1e-5)


def test_spimodfit_spectrum_gives_the_crab(shared_data):
    folder = shared_data / "spi/crab_0043_0045/spimodfit"
    dataset = read_spectrum(
        folder / "spectra_Crab.fits", rmf=folder / "spectral_response.rmf.fits", arf="none"
    )
    dataset.mask_fit = dataset.counts.geom.energy_mask(49.9 * u.keV, 302.1 * u.keV)
    spectrum = with_model(dataset).models[0].spectral_model
    spectrum.index.frozen = False
    Fit().run(dataset)
    assert [spectrum.index.value, spectrum.amplitude.value] == pytest.approx([2.185, 6.6e-4], 0.01)
