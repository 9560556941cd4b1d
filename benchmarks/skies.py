"""Two kinds of simulated sky for `fields.make_field` that the posterior's prior was not set on.

Each function gives a neighbour's curve relative to its catalogue flux.
"""

import numpy as np
from fields import _red_noise


def periodic(mjd, rng):
    """Noise on all time scales at once (1/f), and in half of the sources a smooth orbit."""
    scales = np.geomspace(0.03, 1000, 7)
    width = rng.uniform(0.2, 0.8) / np.sqrt(len(scales))
    curve = np.prod([_red_noise(mjd, days, width, rng) for days in scales], axis=0)
    depth = rng.uniform(0.2, 0.9) * (rng.random() < 0.5)
    period = np.exp(rng.uniform(np.log(0.2), np.log(40)))
    return curve * (1 + depth * np.sin(2 * np.pi * (mjd / period + rng.random())))


def transient(mjd, rng):
    """Sources that are mostly off, or switch off: round outbursts, dips, and many flares."""
    kind = rng.choice(["steady", "outbursts", "dips", "cascade"], p=[0.2, 0.3, 0.25, 0.25])
    if kind == "steady":
        return np.ones_like(mjd)
    if kind == "outbursts":
        phase = (mjd / rng.uniform(20, 130) + rng.random()) % 1 - 0.5
        return rng.uniform(3, 15) * np.exp(-0.5 * (phase / rng.uniform(0.02, 0.08)) ** 2)
    if kind == "dips":
        switches = np.cumsum(rng.random(len(mjd)) < rng.uniform(0.01, 0.08))
        return 1.8 * (switches % 2) * _red_noise(mjd, 0.3, 0.2, rng)
    # Heights follow a power law, so that most flares are near or below the limit of detection.
    n = rng.poisson(0.01 * len(mjd))
    heights, hours = np.minimum(2 * (1 + rng.pareto(1.3, n)), 60), rng.uniform(0.3, 3, n)
    return 0.3 + np.exp(-24 * np.abs(mjd[:, None] - rng.choice(mjd, n)) / hours) @ heights
