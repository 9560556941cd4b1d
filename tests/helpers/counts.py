"""Simulated SPI counts as plain arrays, for the tests and benchmarks of the statistics."""

from dataclasses import dataclass, replace

import numpy as np

from gammapy_spiseg.core.counts.model import CountsModel, Sightlines
from gammapy_spiseg.core.counts.search_and_refit import search_counts
from gammapy_spiseg.core.linear.design import Design
from gammapy_spiseg.core.options import Constraints, FitOptions, SearchOptions
from gammapy_spiseg.instrument.attitude import Attitude, unit_vector
from gammapy_spiseg.instrument.shadow import ShadowResponse
from gammapy_spiseg.instrument.sightlines import detector_places, shadow_slopes, source_places

DETECTORS = np.arange(19)
CENTRE = np.array([30.0, 0.0])
# In 25-50 keV an exposure has about 4,300 background counts a detector, and the Crab adds 43 %
# to a lit one. Fluxes here are in Crab.
BACKGROUND = 4300.0
CRAB_TO_BACKGROUND = 0.43


def grid(n, rng=None, step=2.0, jitter=0.0, centre=(0.0, 0.0)):
    """Pointings on a 5 x 5 grid, as (n, 2) degrees from the field's centre."""
    k = np.arange(n)
    points = step * np.column_stack([k % 5 - 2, k // 5 % 5 - 2]) + centre
    return points + (rng.normal(0, jitter, (n, 2)) if jitter else 0)


def visits(n_visits, length, rng, spread=3.0):
    """Grids about different centres, one after the other."""
    centres = rng.normal(0, spread, (n_visits, 2))
    return np.vstack([grid(length, rng, jitter=0.1, centre=centre) for centre in centres])


@dataclass
class Sky:
    """Pointings and sources, in degrees from a point on the equator."""

    pointings: np.ndarray
    positions: list
    background: float = BACKGROUND
    response: ShadowResponse = ShadowResponse()  # noqa: RUF009 (immutable)

    def __post_init__(self):
        n = len(self.pointings)
        self.attitude = Attitude.from_sun(np.full(n, 1200.0), *(self.pointings + CENTRE).T)
        self.sources = Design.from_columns([self.column(p) for p in self.positions], n, 19)
        directions = unit_vector(*(np.reshape(self.positions, (-1, 2)) + CENTRE).T)
        self.off_axis = self.attitude.offset(directions)
        places = np.reshape([source_places(self.attitude, d) for d in directions], (-1, n))
        self.sightlines = Sightlines(places.T, detector_places(DETECTORS), shadow_slopes)

    def column(self, position):
        """The exposures that see a source of 1 Crab, and its counts in them."""
        weights = self.response.matrix([25, 50])[1].mean(axis=1)
        weights *= CRAB_TO_BACKGROUND * self.background / weights[0, 0]
        direction = unit_vector(*(CENTRE + position))
        rows, values = self.response.project(self.attitude, direction, DETECTORS, weights)
        return rows, values[..., 0]

    def with_response(self, **changes):
        return replace(self, response=replace(self.response, **changes))

    def expected(self, flux, level=1.0, pattern=1.0):
        """Mean counts, for fluxes that broadcast to (N, K) and a level that does to (N,)."""
        background = self.background * np.reshape(level, (-1, 1)) * pattern
        return self.sources.predict(np.asarray(flux, float)) + background

    def model(self, counts, groups=None, mask=None):
        """The model to fit; ``groups=0`` fits one pattern to all exposures."""
        if groups is not None:
            groups = np.broadcast_to(groups, len(counts))
        mask = np.ones(counts.shape, bool) if mask is None else mask
        background = np.full(counts.shape, self.background)
        known = {"off_axis": self.off_axis, "sightlines": self.sightlines}
        return CountsModel(counts, mask, self.sources, background, groups, **known)

    def observe(self, rng, flux, level=1.0, pattern=1.0, **options):
        return self.model(rng.poisson(self.expected(flux, level, pattern)), **options)

    def starts(self, source_length=None, background_length=None):
        """Bins of equal length; None gives a single one."""
        n = len(self.pointings)
        starts = np.zeros((n, len(self.positions) + 1), bool)
        starts[:: source_length or n, :-1] = True
        starts[:: background_length or n, -1] = True
        return starts


def search(models, statistic="poisson", systematic=0.0, progress=None, **options):
    """`search_counts` with its options as keywords, for an exact response unless told otherwise."""
    constraints = Constraints(*(options.pop(name, None) for name in ("starts", "fixed", "forced")))
    values = SearchOptions(**options), constraints, FitOptions(statistic, systematic)
    return search_counts(models, *values, progress=progress)


def drift(n, rng, width=0.02, memory=77):
    """A level of mean one that wanders by ``width`` and forgets in ``memory`` exposures."""
    keep = np.exp(-1 / memory)
    x = rng.normal(size=n)
    for i in range(1, n):
        x[i] = keep * x[i - 1] + np.sqrt(1 - keep**2) * x[i]
    return 1 + width * x
