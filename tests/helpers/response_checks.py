"""The built-in response against the real files, by plain code that shares nothing with the fit."""

from functools import cache
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from astropy.io import fits
from scipy import optimize

from gammapy_spiseg.instrument import Attitude, traced
from gammapy_spiseg.instrument.attitude import unit_vector
from gammapy_spiseg.instrument.detectors import live_detectors
from gammapy_spiseg.instrument.grid import to_directions, to_offsets
from gammapy_spiseg.instrument.response import full_absorption

SINGLES = np.arange(19)
CRAB = unit_vector(83.63321, 22.014471)
GRB = unit_vector(197.075, 58.9803)  # GRB 110903A
GRB_TIME = 4263.114
# The map's header gives neither its roll nor its epoch; `map_efficiencies` shows both.
MAP_ROLL = 150
MAP_DETECTORS = np.setdiff1d(SINGLES, [2, 17])


def band_weights(response, edges, index, photopeak=False):
    """Weights (n_basis, n_band) for one photon/cm2/s in each band, from a power law."""
    edges = np.asarray(edges, dtype=float)
    true, matrix = response.matrix(edges)
    if photopeak and response.name == "builtin":
        energy = np.sqrt(true[1:] * true[:-1])
        area = traced.photopeak_areas(energy)
        matrix = area[:, :, None] * full_absorption(true, edges)
    return np.diff(true ** (1 - index)) @ matrix / np.diff(edges ** (1 - index))


def areas(response, directions, detectors, edges, index=2.0):
    """Photopeak areas in cm2, (n, D, n_band), for directions in the instrument frame."""
    shadows = response.shadows(directions, np.full(len(directions), 1200.0), detectors)
    return shadows @ band_weights(response, edges, index, photopeak=True)


def _table(path):
    with fits.open(path, uint=False) as hdus:
        return hdus[1].data


def fit_constant_source(counts, livetime, source):
    """Poisson fit of one flux, a level for each pointing and a detector pattern.

    Returns the flux, its error and the reduced chi2.
    """
    flux, error, residuals = constant_source_residuals(counts, livetime, source)
    return flux, error, np.sum(residuals**2) / (counts.size - sum(counts.shape))


def constant_source_residuals(counts, livetime, source):
    """The flux and error of `fit_constant_source`, and its residuals in sigma, (n, D)."""
    n, d = counts.shape
    pattern, level, model = np.ones(d), counts.sum(1) / livetime.sum(1), counts
    for _ in range(5):
        by_level = (livetime * pattern)[:, :, None] * np.eye(n)[:, None, :]
        by_pattern = (livetime * level[:, None])[:, :, None] * np.eye(d)[:, 1:]
        design = np.dstack([source, by_level, by_pattern]).reshape(n * d, -1)
        weighted = design.T / model.ravel()
        covariance = np.linalg.inv(weighted @ design)
        best = covariance @ (weighted @ counts.ravel())
        flux, level = best[0], best[1 : n + 1]
        pattern[1:] += best[n + 1 :]
        model = flux * source + livetime * np.outer(level, pattern)
    return flux, np.sqrt(covariance[0, 0]), (counts - model) / np.sqrt(model)


def crab_flux(response, data, low, high):
    """Flux (photons/cm2/s), error and reduced chi2 of the real Crab between two channel edges."""
    folder = data / "spi/crab_0044/spi"
    pointing = _table(folder / "pointing.fits.gz")
    names = ["TSTART", "RA_SPIX", "DEC_SPIX", "RA_SPIZ", "DEC_SPIZ"]
    attitude = Attitude(*(pointing[name] for name in names))
    bounds = _table(folder / "energy_boundaries.fits.gz")
    channels = (bounds["E_MIN"] >= low) & (bounds["E_MAX"] <= high)
    counts = _table(folder / "evts_det_spec.fits.gz")["COUNTS"][:, channels].sum(1)
    livetime = _table(folder / "dead_time.fits.gz")["LIVETIME"].reshape(-1, 19)
    _, rates = response.project(attitude, CRAB, SINGLES, band_weights(response, [low, high], 2.1))
    return fit_constant_source(counts.reshape(-1, 19), livetime, rates[..., 0] * livetime)


def crab_power_law(response, data):
    """The Crab's flux density at 100 keV (/cm2/s/keV) and its index, over 50-301.5 keV."""
    edges = np.array([50, 67.5, 91, 122.5, 166, 223.5, 301.5])
    flux, error, _ = np.transpose([crab_flux(response, data, *band) for band in pairwise(edges)])
    return _power_law(edges, flux, error)


def wide_crab_power_law(response, crab):
    """As `crab_power_law`, for `wide_crab` over 51.5-302 keV."""
    edges = np.array([51.5, 65.5, 83.5, 106.5, 135, 172, 219, 302])
    flux, error = np.transpose([wide_crab_fit(response, crab, *b)[:2] for b in pairwise(edges)])
    return _power_law(edges, flux, error)


def _power_law(edges, flux, error):
    def integral(_, density, index):
        return density * 100 * np.diff((edges / 100) ** (1 - index)) / (1 - index)

    return optimize.curve_fit(integral, edges[1:], flux, [6e-4, 2.1], error)[0]


def camera_map(data, roll=MAP_ROLL):
    """Offsets (deg), directions and the official area (cm2), at every third pixel to 16 deg."""
    image = fits.getdata(data / "response/eff_area_spi.fits.gz", 2)[2::3, 2::3]
    axis = 0.2 * (np.arange(251)[2::3] - 125)
    place = (axis + 1j * axis[:, None]) * np.exp(1j * np.radians(roll))
    keep = abs(place) < 16
    offsets = np.column_stack([place[keep].real, place[keep].imag])
    return abs(place[keep]), to_directions(offsets), image[keep].astype(float)


def camera_rings(response, data):
    """Model over official area of the camera in 2 deg rings, and their scatter pixel by pixel."""
    offset, directions, official = camera_map(data)
    model = areas(response, directions, MAP_DETECTORS, [25.25, 50.25]).sum(axis=(1, 2))
    ring = (offset // 2).astype(int)
    ratio = np.bincount(ring, model) / np.bincount(ring, official)
    scatter = np.sqrt(
        np.bincount(ring, (model / ratio[ring] / official - 1) ** 2) / np.bincount(ring)
    )
    return ratio, scatter


def map_efficiencies(response, data, roll):
    """Each detector's weight in the camera's map if that has this roll, and the rms left (cm2)."""
    _, directions, official = camera_map(data, roll)
    model = areas(response, directions, SINGLES, [25.25, 50.25])[..., 0]
    weights, norm = optimize.nnls(model, official)
    return weights, norm / np.sqrt(len(official))


def digitised_correlation(response, data):
    """Correlation with the official 20 keV image of detector 0, within 16 deg."""
    image = np.loadtxt(data / "response/irf_det0_20keV_digitised.txt").ravel()
    offsets = 0.5 * (np.indices((95, 95)).reshape(2, -1).T - 47)
    keep = np.hypot(*offsets.T) < 16
    model = areas(response, to_directions(offsets[keep]), [0], [19.9, 20.1])
    return np.corrcoef(model.ravel(), image[keep])[0, 1]


def burst_patterns(response, data):
    """Band edges, then the model's and spimodfit's counts for GRB 110903A: (15 live, 16 bands).

    Both are scaled so that the brightest detector has 1 in each band.
    """
    folder = data / "response/grb110903a"
    orbit = _table(folder / "sc_orbit_param.fits.gz")
    axes = (np.median(orbit[name]) for name in ["RA_SCX", "DEC_SCX", "RA_SCZ", "DEC_SCZ"])
    direction = Attitude.from_spacecraft(GRB_TIME, *axes).to_instrument(GRB)
    bounds = _table(folder / "energy_boundaries.fits.gz")
    edges = np.append(bounds["E_MIN"], bounds["E_MAX"][-1]).astype(float)
    live = live_detectors(GRB_TIME)[0]
    model = areas(response, direction, SINGLES[live], edges, index=0.0)[0]
    official = fits.getdata(folder / "convsky_model_SPI_GRB110903A.fits", 2)["COUNTS"][live]
    return edges, model / model.max(axis=0), official / official.max(axis=0)


def area_curve_ratio(response, data):
    """Energies (keV), and the model over the official photopeak area of detector 0 on axis."""
    energy, official = np.loadtxt(
        data / "response/aeff_det0_onaxis.csv", delimiter=",", skiprows=1
    ).T
    model = [areas(response, [[1.0, 0, 0]], [0], [e - 0.01, e + 0.01]).item() for e in energy]
    return energy, model / official


@cache
def wide_crab(data, part):
    """The Crab in revolutions 43-45, with the official areas: "fitted", "aside" or "all".

    Every third pointing, from the third, is set aside: no figure of the response is set on those.
    """
    folder = data / "spi/crab_0043_0045"
    official = np.load(folder / "official_response.npz")
    pointing = _table(folder / "spi/pointing.fits.gz")
    names = ["TSTART", "RA_SPIX", "DEC_SPIX", "RA_SPIZ", "DEC_SPIZ"]
    attitude = Attitude(*(pointing[name] for name in names))
    directions = attitude.to_instrument(unit_vector(*official["source_radec"]))
    aside = np.arange(len(pointing)) % 3 == 2
    rows = {"fitted": ~aside, "aside": aside, "all": aside | True}[part]
    counts = _table(folder / "spi/evts_det_spec.fits.gz")["COUNTS"]
    return SimpleNamespace(
        directions=directions[rows],
        offset=np.hypot(*to_offsets(directions[rows]).T),
        edges=official["energy_edges_keV"].astype(float),
        counts=counts.reshape(len(rows), 19, -1)[rows].astype(float),
        livetime=_table(folder / "spi/dead_time.fits.gz")["LIVETIME"].reshape(-1, 19)[rows],
        area=official["area_cm2"][rows].astype(float),
        flux=official["flux"].astype(float),
    )


def wide_crab_fit(response, crab, low, high):
    """`constant_source_residuals` of `wide_crab` in a band; None is the official response."""
    channels = (crab.edges[:-1] >= low) & (crab.edges[1:] <= high)
    if response is None:
        area = np.average(crab.area[..., channels], axis=2, weights=crab.flux[channels])
    else:
        shadows = response.shadows(crab.directions, np.full(len(crab.offset), 1150.0), SINGLES)
        area = shadows @ band_weights(response, [low, high], 2.15)[:, 0]
    counts = crab.counts[..., channels].sum(axis=2)
    return constant_source_residuals(counts, crab.livetime, area * crab.livetime)


def chi2_ratios(response, crab, low, high):
    """Chi2 over the official response's: in all pointings, and in those beyond 6.5 deg."""
    ours, theirs = (
        np.sum(wide_crab_fit(one, crab, low, high)[2] ** 2, axis=1) for one in (response, None)
    )
    far = crab.offset > 6.5
    return ours.sum() / theirs.sum(), ours[far].sum() / theirs[far].sum()


def camera_ratios(response, crab):
    """The camera's photopeak area over the official one, (pointing, channel)."""
    return areas(response, crab.directions, SINGLES, crab.edges).sum(axis=1) / crab.area.sum(axis=1)


def spimodfit_matrix(data):
    """True edges, measured edges and spimodfit's redistribution for the Crab, (250, 50)."""
    rows = fits.getdata(data / "spi/crab_0043_0045/spimodfit/spectral_response.rmf.fits", 2)
    matrix = np.zeros((len(rows), 50))
    for row, values in zip(matrix, rows["MATRIX"], strict=True):
        row[: len(values)] = values
    true = np.append(rows["ENERG_LO"], rows["ENERG_HI"][-1]).astype(float)
    return true, true[::5], matrix


def redistribution(true, edges, table=traced.SCATTERED):
    """The built-in response's events in each band for one in the photopeak, like that matrix."""
    energy = np.sqrt(true[1:] * true[:-1])
    peak = 1 + traced._shares(energy, table)[0, :, None]
    return peak * full_absorption(true, edges) + traced.scattering(energy, edges, table)
