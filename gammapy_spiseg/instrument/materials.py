"""How matter absorbs and scatters photons: attenuation tables and Compton scattering."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

ELECTRON_ENERGY = 511.0  # keV

# fmt: off
# keV: cm2/g, the total attenuation (Hubbell & Seltzer, NIST Standard Reference Database 126).
CARBON: dict[float, float] = {
    15: 0.807, 20: 0.442, 30: 0.256, 40: 0.208, 60: 0.175, 100: 0.151, 150: 0.135, 300: 0.107,
    1000: 0.0636, 2000: 0.0444, 4000: 0.0305, 8000: 0.0215,
}
ALUMINIUM: dict[float, float] = {
    15: 7.955, 20: 3.441, 30: 1.128, 40: 0.5685, 50: 0.3681, 60: 0.2778, 80: 0.2018, 100: 0.1704,
    150: 0.1378, 300: 0.1042, 1000: 0.0615, 2000: 0.0432, 4000: 0.0311, 8000: 0.0244,
}
TITANIUM: dict[float, float] = {
    15: 35.87, 20: 15.85, 30: 4.972, 40: 2.214, 50: 1.213, 60: 0.766, 80: 0.405, 100: 0.272,
    150: 0.165, 200: 0.131, 300: 0.104, 1000: 0.0589, 2000: 0.0418, 4000: 0.0317, 8000: 0.0276,
}
GERMANIUM: dict[float, float] = {
    15: 91.5, 20: 42.2, 30: 13.85, 50: 3.335, 80: 0.950, 100: 0.555, 150: 0.249, 200: 0.166,
    300: 0.113, 500: 0.0821, 1000: 0.0573, 2000: 0.0409, 4000: 0.0328, 8000: 0.0310,
}
# Below 200 keV even a corner of a mask cell is opaque, so the table begins there.
TUNGSTEN: dict[float, float] = {
    200: 0.784, 300: 0.324, 400: 0.193, 500: 0.138, 600: 0.109, 800: 0.0807, 1000: 0.0662,
    1500: 0.0500, 2000: 0.0443, 3000: 0.0408, 4000: 0.0404, 6000: 0.0421, 8000: 0.0447,
}
# fmt: on


def log_log(table: dict[float, float], energy: ArrayLike) -> np.ndarray:
    """Power laws between a table's points, and constant beyond them."""
    return np.exp(np.interp(np.log(energy), np.log(list(table)), np.log(list(table.values()))))


def scattered_below(energy: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """The share of photons that have less than ``limit`` left after one Compton scattering.

    Both energies are in keV, and broadcast. With x the share of the energy that is left and
    k = energy / 511 keV, the Klein-Nishina cross-section is in proportion to
    (1/x + x - sin^2) dx, where 1 - cos = (1/x - 1) / k.
    """
    k = energy / ELECTRON_ENERGY
    least = 1 / (1 + 2 * k)

    def integral(x: np.ndarray | float) -> np.ndarray:
        ln = np.log(x)
        return ln + x**2 / 2 - 2 * (ln - x) / k + (x - 1 / x - 2 * ln) / k**2

    left = np.clip(limit / energy, least, 1.0)
    return (integral(left) - integral(least)) / (integral(1.0) - integral(least))
