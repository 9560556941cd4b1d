"""Where in measured energy the events outside the photopeak land."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Redistribution:
    """One of SPI's RMFs: the measured spectrum for each of a few true energies.

    Attributes
    ----------
    edges : array, shape (n + 1,)
        Edges of its channels in keV. Row i is for photons in the middle of channel i.
    matrix : array, shape (n, n)
        The share of the events of each row in each channel.
    """

    edges: np.ndarray
    matrix: np.ndarray

    def shares(
        self, row: int, row_energy: float, energy: np.ndarray, edges: np.ndarray
    ) -> np.ndarray:
        """The share of events in each band, (n_energy, n_band), for photons near a row's energy.

        The row's spectrum is stretched to each true ``energy``, so that it ends there; mixing
        neighbouring rows as they are would measure more energy than came in.
        """
        knots = np.append(self.edges[: row + 1], row_energy)
        below = np.append(0, np.cumsum(self.matrix[row, : row + 1]))
        return np.diff(np.interp(edges * row_energy / energy[:, None], knots, below), axis=1)
