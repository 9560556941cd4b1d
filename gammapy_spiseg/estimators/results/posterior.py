"""What a result keeps of a band's posterior: the curves, and all that measures other groups."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
from astropy.table import Table

from ...core.counts.fit import CountsFit
from ...core.counts.response_errors import ResponseErrors
from ...core.linear.design import Design
from ...core.linear.problem import Problem
from ...core.posterior.measurement import measure
from ...core.posterior.summaries import Posterior
from ...core.posterior.variability import Variability

__all__ = ["BandPosterior", "exposure_weights"]

#: The tables that hold a `BandPosterior` in a file.
TABLES = ("curves", "variability", "design", "data", "components", "steps")


def exposure_weights(fit: CountsFit) -> np.ndarray:
    """What each exposure counts for in each component's averages, (N, component).

    For a source that is its information in Poisson's noise alone. With the response's errors in
    the noise, a bright flare would hardly count.
    """
    weights, sources = fit.solution.problem.information_by_exposure(), fit.model.sources
    inverse = (fit.used / fit.variance_stat)[sources.exposure]
    weights[sources.exposure, sources.component] = np.sum(sources.values**2 * inverse, axis=1)
    return weights


@dataclass(frozen=True, eq=False)
class BandPosterior:
    """The components are the fit's: K sources, the background's level, then its pattern.

    The draws would take 512 bytes for each source and exposure. No later call needs them: groups
    of exposures are measured from the data, with the ``variability`` as correlated noise.

    Attributes
    ----------
    curves : `~astropy.table.Table`
        ``component``, ``exposure``, ``flux`` and ``flux_err`` wherever a source is seen; its
        ``weight`` in averages there, and its ``unit_counts`` for one photon/cm2/s.
    data, design : ndarray (N, D) and `Design`
        The least-squares problem, over its errors. The design's values have 32 bits.
    floor : ndarray (K,)
        The error from the response that no exposure averages down, apart from that of the scale.
    starts, response_errors, statistic
        With these the band was fitted for its weights, and so is each channel of a spectrum.
    sources : ndarray of int
        The component of each of the result's sources.
    """

    curves: Table
    variability: Variability
    data: np.ndarray
    design: Design
    floor: np.ndarray
    starts: np.ndarray
    response_errors: ResponseErrors
    statistic: str
    sources: np.ndarray

    @classmethod
    def keep(cls, posterior: Posterior, fit: CountsFit, floor: np.ndarray) -> BandPosterior:
        """From the posterior that was sampled on the problem of ``fit``."""
        problem = fit.corrected_problem
        component, exposure = np.nonzero(fit.seen[:, :-1].T)
        columns = {
            "flux": posterior.flux,
            "flux_err": posterior.flux_err,
            "weight": exposure_weights(fit),
            "unit_counts": fit.model.sources.correlate(fit.used),
        }
        curves = Table({"component": component, "exposure": exposure})
        curves.update({name: values[exposure, component] for name, values in columns.items()})
        return cls(
            curves,
            posterior._variability,
            problem.data,
            # Rounded here and not in the file, so that a result gives the same when read back.
            replace(problem.design, values=problem.design.values.astype(np.float32)),
            floor,
            np.array(fit.starts),
            fit.response_errors,
            fit.likelihood.statistic,
            np.arange(len(floor)),
        )

    def curve(self, source: int) -> Table:
        """The rows of `curves` for one of the result's sources."""
        j = self.sources[source]
        return self.curves[slice(*np.searchsorted(self.curves["component"], [j, j + 1]))]

    def weight(self, source: int) -> np.ndarray:
        """What each exposure counts for in a source's averages, (N,)."""
        rows = self.curve(source)
        return np.bincount(rows["exposure"].data, rows["weight"].data, len(self.data))

    def measure(
        self, times: np.ndarray, source: int, index: np.ndarray, n_groups: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """A source's flux and error in each group; ``index``, (N,), is -1 outside all."""
        problem = Problem(self.data, self.design, np.ones(self.data.shape))
        j, weight = int(self.sources[source]), self.weight(source)
        found = measure(problem, times, self.variability, j, index, weight=weight)
        flux, error = (np.append(v, np.full(n_groups - len(v), np.nan)) for v in found)
        return flux, error

    def common_error(self, source: int, flux: np.ndarray) -> np.ndarray:
        """The response's error that all of a source's exposures share, at these fluxes."""
        return np.hypot(self.response_errors.scale * flux, self.floor[self.sources[source]])

    def to_tables(self) -> tuple[dict[str, Table], dict[str, Any]]:
        """The `TABLES`, and the rest as JSON can hold it."""
        design, variability = self.design, self.variability
        by_entry = "component", "exposure", "variance"
        tables = {
            "curves": self.curves,
            "variability": Table({name: getattr(variability, name) for name in by_entry}),
            "design": Table(
                {
                    "component": design.component,
                    "exposure": design.exposure,
                    "values": design.values,
                }
            ),
            "data": Table({"values": self.data}),
            "components": Table({"time_scale": variability.time_scale}),
            "steps": Table(np.nonzero(self.starts), names=("exposure", "component")),
        }
        info = {"floor": self.floor.tolist(), "sources": self.sources.tolist()}
        errors = {key: np.asarray(v).tolist() for key, v in asdict(self.response_errors).items()}
        return tables, {**info, "response_errors": errors, "statistic": self.statistic}

    @classmethod
    def from_tables(cls, tables: dict[str, Table], info: dict[str, Any]) -> BandPosterior:
        """The inverse of `to_tables`."""

        def columns(table: str, *names: str) -> list[np.ndarray]:
            return [np.ascontiguousarray(tables[table][name]) for name in names]

        # With one detector, FITS gives a column of numbers for one of arrays.
        data = np.array(tables["data"]["values"]).reshape(len(tables["data"]), -1)
        exposure, component, values = columns("design", "exposure", "component", "values")
        shape = len(data), data.shape[1], len(tables["components"])
        if (
            (exposure < 0) | (exposure >= shape[0]) | (component < 0) | (component >= shape[2])
        ).any():
            raise ValueError("the design names an exposure or a component that does not exist")
        starts = np.zeros((len(data), len(info["floor"]) + 1), bool)
        starts[tuple(columns("steps", "exposure", "component"))] = True
        known = {field.name for field in fields(ResponseErrors)}
        return cls(
            tables["curves"],
            Variability(
                *columns("variability", "component", "exposure", "variance"),
                *columns("components", "time_scale"),
            ),
            data,
            Design(exposure, component, values.reshape(len(values), shape[1]), shape),
            np.array(info["floor"], dtype=float),
            starts,
            ResponseErrors(**{k: v for k, v in info["response_errors"].items() if k in known}),
            info["statistic"],
            np.array(info["sources"], dtype=int),
        )
