"""The paper's image-space table, on the simulated gx339 field of ``fields.py``.

Run ``python benchmarks/image_space.py [SEED]``. The central source's bins come from the
real ISGRI curve of GX 339-4. The other sources get simulated curves with three times SPI's
signal-to-noise. The background has 6-hour bins, as in the paper, except in the search.
"""

import sys

import fields
import numpy as np
from astropy.table import Table
from astropy.time import Time

from gammapy_spiseg import read_lightcurve
from gammapy_spiseg.core import Problem, segment, solve
from gammapy_spiseg.external.blocks import find_blocks, map_to_exposures
from gammapy_spiseg.external.comparison import agreement, rates_in_bins
from gammapy_spiseg.external.coverage import ijd_edges, nearest_row

ISGRI = fields.DATA / "lightcurves/isgri_scw/ts_isgri_255.706_-48.790_20-35keV.fits"


def external_curves(field, problem, rng):
    """For each source, the exposures that saw it and a curve with a row for each of them."""
    isgri = read_lightcurve(ISGRI)
    isgri = isgri[nearest_row(isgri, field.mjd - 51544)]
    curves = [(np.arange(len(isgri)), isgri)]
    background = problem.design.column(len(field.names) - 1)[1]
    background = background / np.linalg.norm(background, axis=1, keepdims=True)
    for j in range(1, len(field.names) - 1):
        rows, response = problem.design.column(j)
        # What one exposure tells about this source, if only the background is free besides.
        information = (response**2).sum(1) - (response * background[rows]).sum(1) ** 2
        error = information**-0.5 / 3
        times = [Time(isgri[name][rows]) for name in ("time_min", "time_max")]
        columns = [*times, rng.normal(field.truth[rows, j], error), error]
        curves.append((rows, Table(columns, names=isgri.colnames)))
    return curves


def image_starts(field, curves, **options):
    """The bins that the curves give; with no curves, only the background's."""
    starts = np.zeros(field.truth.shape, dtype=bool)
    starts[0] = True
    starts[1:, -1] = np.diff(field.mjd // 0.25) > 0
    for j, (rows, curve) in enumerate(curves):
        found = find_blocks(curve, **options)
        starts[rows, j] |= map_to_exposures(found, field.mjd[rows] - 51544)[0] & (rows > rows[0])
    return starts


def central_agreement(problem, starts, isgri):
    solution = solve(problem, starts)
    bins = slice(*solution.offsets[:2])
    index = np.where(problem.seen[:, 0], solution.index[:, 0], -1)
    rate, error = rates_in_bins(isgri, *ijd_edges(isgri), index, solution.offsets[1])
    return agreement(rate, error, solution.flux[bins], solution.variance[bins] ** 0.5)


def n_near(these, those, exposures=3):
    these, those = np.flatnonzero(these)[1:], np.flatnonzero(those)[1:]
    return f"{np.any(abs(these[:, None] - those) <= exposures, axis=1).sum()} of {len(these)}"


def main(seed):
    field = fields.make_field("gx339", seed)
    problem = Problem(field.counts, field.design, field.sigma)
    curves = external_curves(field, problem, np.random.default_rng(seed))
    scaled = image_starts(field, curves)
    search = {"penalty": field.penalty, "background": [-1]}
    searched = segment(field.counts, field.design, field.sigma, **search).starts
    cases = {
        "constant": image_starts(field, []),
        "scaled": scaled,
        "scaled, with noise": image_starts(field, curves, seed=seed),
        "unscaled": image_starts(field, curves, error_scale=1),
        "data-space search": searched,
    }
    print(f"{'':20}reduced chi2    bins  central bins  rms (mCrab)  correlation  line's chi2")
    for name, starts in cases.items():
        score = fields.score(field, starts)
        fit = central_agreement(problem, starts, curves[0][1])
        print(
            f"{name:20}{score['reduced_chi2']:12.3f}{score['bins']:8}{score['central_bins']:14}"
            f"{score['central_rms_mcrab']:13.1f}{fit.correlation:13.3f}{fit.chi2:8.1f} / {fit.dof}"
        )
    print("Central change points within 3 exposures of one of the other method's:")
    print(f"  the search's: {n_near(searched[:, 0], scaled[:, 0])}")
    print(f"  the scaled curve's: {n_near(scaled[:, 0], searched[:, 0])}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 0)
