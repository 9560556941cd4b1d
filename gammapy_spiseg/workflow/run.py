"""One analysis, from its settings to a folder of results.

Gammapy takes seconds to import, so that waits until the settings and the folder are accepted.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from .._garbage import without_collection
from .._interrupts import Interruption, terminate_as_interrupt
from .messages import LAID_OUT, announce_compilation
from .output import REPORT, OutputFolder
from .settings import Products, Settings, validated

if TYPE_CHECKING:
    from astropy.table import Table

    from ..estimators import FieldResult

log = logging.getLogger(__name__)


class SavedInPart(KeyboardInterrupt):
    """Ctrl-C, raised again once what was ready has been written. Its text says what that is."""


def run_analysis(
    settings: Mapping[str, object] | Settings,
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: bool | None = None,
) -> FieldResult:
    """Do what ``spiseg run`` does: analyse a field, and write its light curves and report.

    After Ctrl-C or SIGTERM, what is ready is written, and `KeyboardInterrupt` is raised again.

    Parameters
    ----------
    settings : dict
        ``observation``, and the command's flags with ``_`` for ``-``, as in a survey's file.
    out : path-like
        The folder of the results.
    overwrite : bool, optional
        Replace the results in that folder. Default is False, which raises `FileExistsError`.
    progress : bool, optional
        Show progress bars. By default they show on a terminal or in a notebook.
    """
    checked = settings if isinstance(settings, Settings) else validated(Settings, settings)
    traced = checked.response == "builtin"
    with _working_in(out, overwrite, progress, checked.n_jobs, traced) as folder:
        from .analysis import analyse

        field, names = analyse(checked, progress)
        title = f"SPI light curves of {checked.observation[0]}"
        _publish(folder, field, names, checked, title, progress)
    return field


def run_demo(
    out: str, overwrite: bool, seed: int, progress: bool | None = None, unit: str = "ph/cm2/s"
) -> None:
    """Analyse the simulated field of the demo; its report shows the true curves too."""
    with _working_in(out, overwrite, progress) as folder:
        from ..datasets.demo import demo_dataset, demo_fluxes
        from ..estimators import LightCurveSegmentationEstimator
        from ..io.catalog.columns import DEFAULT_INDEX

        products = validated(Products, {"unit": unit})
        dataset = demo_dataset(seed)
        edges = dataset.counts.geom.axes["energy"].edges
        estimator = LightCurveSegmentationEstimator(
            energy_edges=edges, index=DEFAULT_INDEX, progress=progress
        )
        field = estimator.run_field(dataset)
        title = f"SPI light curves of a simulated field (seed {seed})"
        _publish(folder, field, field.names, products, title, progress, demo_fluxes())


@contextmanager
def _working_in(
    out: str | os.PathLike[str],
    overwrite: bool,
    progress: bool | None,
    n_jobs: int | None = None,
    traced: bool = True,
) -> Iterator[OutputFolder]:
    folder = OutputFolder(out)
    with terminate_as_interrupt(), folder.claim(), ExitStack() as stack:
        if not overwrite:
            folder.refuse_results()
        with without_collection():
            from .._progress import clock

            stack.enter_context(clock(progress))
            from ..core.linear.blas import serial_blas
            from .head_start import head_start

            stack.enter_context(serial_blas())
            stack.enter_context(announce_compilation(log.info))
            stack.enter_context(head_start(n_jobs, traced))
            from . import analysis, products  # noqa: F401
        yield folder


def _publish(
    folder: OutputFolder,
    field: FieldResult,
    names: list[str],
    settings: Products,
    title: str,
    progress: bool | None,
    truth: Table | None = None,
) -> None:
    from .products import write_products
    from .terminal import describe

    def write(wanted: Products) -> None:
        with folder.replace(interrupted=field.interrupted) as scratch:
            write_products(field, scratch, names, wanted, title, saved, truth, progress)

    with folder.safeguard(field.write) as saved:
        with Interruption() as stopped:
            log.info("Writing the light curves and the report.")
            write(settings)
        if stopped:
            # The search may have taken hours; do not lose it to impatience with the report.
            log.warning(
                "Saving the light curves without maps and exports; Ctrl-C again abandons them."
            )
            write(settings.model_copy(update={"residual_map": False, "export": []}))
    log.info(describe(field, names, settings.unit), extra=LAID_OUT)
    log.info("Wrote %d source(s). Open %s", len(names), folder.path / REPORT)
    if field.interrupted:
        raise SavedInPart("these are the best bins so far, and are marked so")
    if field._search_stopped:
        raise SavedInPart("the light curves are complete, but the search for transients is not")
    if stopped:
        raise SavedInPart("the light curves are complete, but maps and exports were left out")
