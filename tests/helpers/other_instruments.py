"""The Crab as other instruments saw it, from the real files."""

import astropy.units as u
from astropy.io import fits
from astropy.table import Table
from gammapy.datasets import FluxPointsDataset, SpectrumDatasetOnOff
from gammapy.estimators import FluxPoints
from gammapy.irf import EDispKernel, EDispKernelMap
from gammapy.maps import MapAxis, RegionGeom, RegionNDMap


def read_hxmt(data):
    stem = data / "other_instruments/hxmt_he_crab/P011160506306_HE_"
    total, header = fits.getdata(f"{stem}TOTAL.fits", header=True)
    background = fits.getdata(f"{stem}BKG.fits")
    rows, bounds = (fits.getdata(f"{stem}RSP.fits", name) for name in ("MATRIX", "EBOUNDS"))
    used = (bounds["E_MIN"] > 28) & (bounds["E_MAX"] < 250)
    axis = MapAxis.from_energy_edges([*bounds["E_MIN"][used], bounds["E_MAX"][used][-1]] * u.keV)
    true_edges = [*rows["ENERG_LO"], rows["ENERG_HI"][-1]] * u.keV
    true = MapAxis.from_energy_edges(true_edges, name="energy_true")
    geom, seconds = RegionGeom(None, axes=[axis]), header["EXPOSURE"]
    kernel = EDispKernel([true, axis], data=rows["MATRIX"][:, used].astype(float))
    rate, error = background["RATE"][used], background["STAT_ERR"][used]
    off = (rate / error) ** 2
    return SpectrumDatasetOnOff(
        counts=RegionNDMap(geom, total["COUNTS"][used].astype(float)),
        counts_off=RegionNDMap(geom, off),
        acceptance=RegionNDMap(geom, rate * seconds),
        acceptance_off=RegionNDMap(geom, off),
        exposure=RegionNDMap.create(None, axes=[true], data=seconds, unit="cm2 s"),
        edisp=EDispKernelMap.from_edisp_kernel(kernel, geom=geom.to_image()),
        name="hxmt",
    )


def read_hess(data):
    return SpectrumDatasetOnOff.read(data / "other_instruments/hess_crab/pha_obs23523.fits")


def read_published(data, paper):
    rows = Table.read(data / "other_instruments/naima/CrabNebula_spectrum.ecsv")
    table = rows[rows["paper"] == paper]["energy", "flux", "flux_error"]
    table.rename_columns(table.colnames, ["e_ref", "e2dnde", "e2dnde_err"])
    return FluxPointsDataset(data=FluxPoints.from_table(table, sed_type="e2dnde"), name=paper)
