"""The built-in response against the real files, by plain code that shares nothing with the fit."""

from itertools import pairwise

import numpy as np
from astropy.io import fits
from scipy import optimize

from gammapy_spiseg.instrument import Attitude
from gammapy_spiseg.instrument.attitude import unit_vector
from gammapy_spiseg.instrument.detectors import live_detectors
from gammapy_spiseg.instrument.grid import to_directions

SINGLES = np.arange(19)
CRAB = unit_vector(83.63321, 22.014471)
GRB = unit_vector(197.075, 58.9803)  # GRB 110903A
GRB_TIME = 4263.114
# The map's header gives neither its roll nor its epoch; `map_efficiencies` shows both.
MAP_ROLL = 150
MAP_DETECTORS = np.setdiff1d(SINGLES, [2, 17])


def band_weights(response, edges, index):
    """Weights (n_basis, n_band) for one photon/cm2/s in each band, from a power law."""
    edges = np.asarray(edges, dtype=float)
    true, matrix = response.matrix(edges)
    return np.diff(true ** (1 - index)) @ matrix / np.diff(edges ** (1 - index))


def areas(response, directions, detectors, edges, index=2.0):
    """Band areas in cm2, (n, D, n_band), for directions in the instrument frame."""
    shadows = response.shadows(directions, np.full(len(directions), 1200.0), detectors)
    return shadows @ band_weights(response, edges, index)


def _table(path):
    with fits.open(path, uint=False) as hdus:
        return hdus[1].data


def fit_constant_source(counts, livetime, source):
    """Poisson fit of one flux, a level for each pointing and a detector pattern.

    Returns the flux, its error and the reduced chi2.
    """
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
    chi2 = np.sum((counts - model) ** 2 / model)
    return flux, np.sqrt(covariance[0, 0]), chi2 / (counts.size - len(best))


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

    def integral(_, density, index):
        return density * 100 * np.diff((edges / 100) ** (1 - index)) / (1 - index)

    return optimize.curve_fit(integral, edges[1:], flux, [6e-4, 2.1], error)[0]


def _camera_map(data, roll=MAP_ROLL):
    """Offsets (deg), directions and the official area (cm2), at every third pixel to 16 deg."""
    image = fits.getdata(data / "response/eff_area_spi.fits.gz", 2)[2::3, 2::3]
    axis = 0.2 * (np.arange(251)[2::3] - 125)
    place = (axis + 1j * axis[:, None]) * np.exp(1j * np.radians(roll))
    keep = abs(place) < 16
    offsets = np.column_stack([place[keep].real, place[keep].imag])
    return abs(place[keep]), to_directions(offsets), image[keep].astype(float)


def camera_rings(response, data):
    """Model over official area of the camera in 2 deg rings, and their scatter pixel by pixel."""
    offset, directions, official = _camera_map(data)
    model = areas(response, directions, MAP_DETECTORS, [25.25, 50.25]).sum(axis=(1, 2))
    ring = (offset // 2).astype(int)
    ratio = np.bincount(ring, model) / np.bincount(ring, official)
    scatter = np.sqrt(
        np.bincount(ring, (model / ratio[ring] / official - 1) ** 2) / np.bincount(ring)
    )
    return ratio, scatter


def map_efficiencies(response, data, roll):
    """Each detector's weight in the camera's map if that has this roll, and the rms left (cm2)."""
    _, directions, official = _camera_map(data, roll)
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
