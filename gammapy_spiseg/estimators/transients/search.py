"""Search a result's bands for the sources that it lacks, and put what is found in tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from astropy import units as u
from astropy.table import Table

from ..._cores import Crew
from ..._progress import progress_bar
from ...core.counts.fit import fit_counts
from ...core.linear.blas import serial_blas
from ...core.transients.residuals import Band
from ...core.transients.search import Detection, Findings, find_transients, new_sky
from ...core.transients.trials import Sky
from ...core.transients.view import angles
from ...datasets import SPIDataset
from ...datasets.integrals import bin_flux
from ...datasets.sky_cells import point_direction
from ...instrument.attitude import sky_angles
from ...io.catalog.read import default_spectrum
from ..results.band import BandResult
from ..results.flags import join_flags, listed
from ..results.live_fit import LiveFit
from .naming import known_within, position_name
from .record import TransientSearch
from .sky_view import sky_view

__all__ = ["directions_of", "revived", "search", "sky_of"]

_NOWHERE = np.full(3, np.nan)


@serial_blas()
def search(live: LiveFit, bands: Sequence[BandResult]) -> TransientSearch:
    """Search all ``bands`` of a result at once."""
    with progress_bar(live.progress, "Transients") as report, Crew(live.n_jobs) as crew:
        sky = replace(sky_of(live, bands, report), map=crew.map)
        findings = find_transients(sky, directions_of(live))
        report(1.0)
    return _record(findings, live)


def sky_of(live: LiveFit, bands: Sequence[BandResult], progress: Callable[[float], None]) -> Sky:
    """The residuals of each band. Bands that do not overlap are also tried together."""
    times, own = live.dataset.observation.ijd, []
    for fit, edges, band in zip(live.fits, live.bands, bands, strict=True):
        variability = None if band._posterior is None else band._posterior.variability
        own.append(Band.of(fit, sky_view(live.dataset, *(edges * u.keV)), times, variability))
    edges, shape = live.bands[np.argsort(live.bands[:, 0])], None
    if len(edges) > 1 and (edges[1:, 0] >= edges[:-1, 1]).all():
        shape = np.array([bin_flux(default_spectrum(), each).value[0] for each in live.bands])
        shape /= shape.sum()
    return new_sky(own, shape, progress)


def directions_of(live: LiveFit) -> np.ndarray:
    """The unit vectors of the fits' sources, (K, 3); NaN for those that are extended."""
    points = [point_direction(source.spatial_model) for source in live.sources]
    return np.reshape([_NOWHERE if point is None else point for point in points], (-1, 3))


def revived(dataset: SPIDataset, bands: Sequence[BandResult]) -> LiveFit:
    """The fits of a saved result with a posterior, made again on the bins that it kept."""
    fits, reported = [], np.zeros(0, int)
    for band in bands:
        assert band._posterior is not None
        kept, model = band._posterior, dataset.counts_model(band.energy_min, band.energy_max)
        model, reported = replace(model, mask=model.mask & band.mask), kept.sources
        errors = kept.response_errors
        fits.append(fit_counts(model, kept.starts, statistic=kept.statistic, systematic=errors))
    edges = np.array([[band.energy_min.value, band.energy_max.value] for band in bands])
    return LiveFit(dataset, dataset.sources_in_view, reported, edges, fits, None)


def _record(findings: Findings, live: LiveFit) -> TransientSearch:
    names = [source.name for source in live.sources]
    flares = {
        (names[flare.source], flare.first, flare.stop - 1): each.located.trial.direction
        for each in reversed(findings.detections)
        for flare in each.mistaken
    }
    misplaced = Table(
        rows=[(*flare, *map(float, sky_angles(place))) for flare, place in flares.items()][::-1]
        or None,
        names=("source", "first", "last", "ra", "dec"),
        dtype=(str, int, int, float, float),
    )
    pixels = [*sky_angles(findings.directions), findings.significance]
    return TransientSearch(
        _detections(findings.detections, live),
        misplaced,
        Table(pixels, names=("ra", "dec", "significance"), dtype=[np.float32] * 3),
        findings.threshold,
        findings.highest,
        findings.n_flares,
        findings.limits.n_exposures.tolist(),
        [
            [flux if flux < np.inf else None for flux in own]
            for own in findings.limits.flux.tolist()
        ],
        _remarks(findings, live),
    )


def _detections(found: Sequence[Detection], live: LiveFit) -> Table:
    data, places = live.dataset.observation, directions_of(live)
    trials, known = [each.located.trial for each in found], [each.name for each in live.sources]
    directions = np.reshape([trial.direction for trial in trials], (-1, 3))
    radius = np.array([each.located.radius for each in found])
    first, stop = np.array([trial.span for trial in trials], int).reshape(-1, 2).T
    flux, error = (
        np.reshape([getattr(trial, name) for trial in trials], (-1, len(live.bands)))
        for name in ("flux", "error")
    )
    names: list[str] = []
    for direction in directions:
        names.append(position_name(direction, [*(s.name for s in live.dataset.sources), *names]))
    # The last column stands for no source.
    distances = np.nan_to_num(angles(directions[:, None], np.vstack([places, _NOWHERE])), nan=360)
    separation = distances.min(axis=1)
    nearest = np.where(separation < 360, distances.argmin(axis=1), -1)
    seen = live.dataset.response.max_offset > data.attitude.offset(directions).T
    return Table(
        {
            **dict(zip(("ra", "dec"), sky_angles(directions), strict=True)),
            "position_err": radius,
            "tstart": data.pointings["tstart"].data[first],
            "tstop": data.pointings["tstop"].data[stop - 1],
            "flux": np.where(np.isfinite(error), flux, np.nan),
            "flux_err": np.where(np.isfinite(error), error, np.nan),
            "significance": np.array([trial.significance for trial in trials]),
            "false_alarm": np.array([each.false_alarm for each in found]),
            "name": np.array(names, str),
            "band": (flux / error).argmax(axis=1),
            "first": first,
            "last": stop - 1,
            "n_exposures": np.array(
                [s[a:b].sum() for s, a, b in zip(seen, first, stop, strict=True)], int
            ),
            "known": np.array(
                [known_within(d, r, places) for d, r in zip(directions, radius, strict=True)], str
            ),
            "nearest": np.array([*known, ""])[nearest],
            "separation": np.where(nearest >= 0, separation, np.nan),
            "mistaken_for": np.array([_mistaken_for(each, known) for each in found], str),
            "flags": join_flags(
                staring=np.array([each.located.staring for each in found], bool),
                recurrent=np.array([each.recurrent for each in found], bool),
            ),
        }
    )


def _mistaken_for(detection: Detection, names: Sequence[str]) -> str:
    return listed(list(dict.fromkeys(names[flare.source] for flare in detection.mistaken)))


def _remarks(findings: Findings, live: LiveFit) -> list[str]:
    data, remarks = live.dataset.observation, []
    ids = data.pointings["id"]
    glitches = []
    for each in findings.glitches:
        what = f"detector {data.detectors[each.detectors[0]]}"
        when = " to ".join(dict.fromkeys(ids[[each.first, each.stop - 1]]))
        glitches.append(f"{'the pattern' if len(each.detectors) > 1 else what} in {when}")
    if glitches:
        remarks.append(
            f"these excesses were taken for the background's, not a source's: {listed(glitches)}"
        )
    if not findings.complete:
        remarks.append(
            "the search for transients gave up with more left to find: the sources' bins, the "
            "background or the response do not describe these counts, and detections may be false"
        )
    if findings.limits.flux.size and np.isinf(findings.limits.flux[:, -1]).all():
        remarks.append(
            "SPI was staring, so a steady unlisted source cannot be told from the fitted detector "
            "pattern, and the position of a transient would be uncertain"
        )
    return remarks
