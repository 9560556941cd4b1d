"""Running a survey's missing tasks, and gathering the results of all."""

from __future__ import annotations

import logging
import os
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from astropy.table import Table

from ..._cores import usable_cores
from ..._interrupts import terminate_as_interrupt
from ..._version import __version__
from ..analysis import analyse, check
from ..messages import announce_compilation, one_line, printable
from ..output import OutputFolder
from ..products import write_products
from .catalog import INDEX, write_catalog
from .config import Config, Task, read_config
from .fingerprint import Fingerprinter
from .workers import Outcomes, one_blas_thread, run_here, run_locally, run_on_ray

log = logging.getLogger(__name__)


def run_survey(
    config: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    ray: str | None = None,
) -> Table:
    """Do what ``spiseg survey`` does: run the tasks that are missing, and give the catalogue.

    If tasks fail, the rest are saved and catalogued, and a `ValueError` then names them.

    Parameters
    ----------
    config : path-like
        The survey's YAML file. The other arguments replace its keys of the same names.
    out : path-like, optional
        The folder of the results.
    workers : int, optional
        The number of local processes; with 1 the tasks run in this one. The others import your
        script, so call this under ``if __name__ == "__main__":``.
    ray : str, optional
        The ``HOST:PORT`` of a running Ray cluster.
    """
    survey, tasks = read_config(config, out, workers, ray)
    _check_ranges(config, tasks)
    folder = OutputFolder(survey.out)
    with terminate_as_interrupt(), folder.claim(), one_blas_thread():
        if folder.manifest().get("kind") != "survey":
            folder.refuse_results("choose another 'out'")
        missing, errors = _plan(tasks)
        try:
            if missing:
                _run(survey, missing, errors)
        finally:
            for task in missing:
                OutputFolder(task.folder).tidy()
        with folder.replace(kind="survey") as scratch:
            catalog = write_catalog(tasks, errors, survey.out, scratch)
    log.info("Open %s", survey.out / INDEX)
    _raise_failures(tasks, errors)
    return catalog


def check_survey(config: Path, out: str | None, say: Callable[[str], object]) -> None:
    """Check a survey's file, and name the tasks that are still to run."""
    _, tasks = read_config(config, out)
    _check_ranges(config, tasks)
    missing, errors = _plan(tasks)
    for task in missing:
        say(printable(f"to run: {task}"))
    _raise_failures(tasks, errors)


def _check_ranges(config: str | os.PathLike[str], tasks: Sequence[Task]) -> None:
    for task in tasks:
        try:
            check(task.settings)
        except ValueError as error:
            raise ValueError(f"{config}: field {task.field!r}: {error}") from None


def _raise_failures(tasks: Sequence[Task], errors: dict[Path, str]) -> None:
    if failed := [str(task) for task in tasks if task.folder in errors]:
        names = "; ".join(failed[:5]) + ("; ..." if len(failed) > 5 else "")
        raise ValueError(f"{len(failed)} of {len(tasks)} task(s) failed: {names}")


def _run_task(task: Task, version: str) -> None:
    """Analyse one task and save it. ``version`` is the driver's."""
    if version != __version__:
        raise ValueError(f"{socket.gethostname()} has gammapy_spiseg {__version__}, not {version}")
    folder, begun = OutputFolder(task.folder), time.perf_counter()
    # A worker can outlive its driver for a while; what it finishes is not done again.
    with folder.claim(wait=True):
        if folder.is_complete(task.fingerprint):
            folder.drop_unfinished()
            return
        with announce_compilation(partial(print, flush=True)):
            field, names = analyse(task.settings, progress=False)
        if field.interrupted or field._search_stopped:
            raise KeyboardInterrupt
        seconds = round(time.perf_counter() - begun, 2)
        with (
            folder.safeguard(field.write) as saved,
            folder.replace(fingerprint=task.fingerprint, seconds=seconds) as scratch,
        ):
            write_products(
                field, scratch, names, task.settings, f"SPI light curves of {task}", saved
            )
        folder.drop_unfinished()


def _plan(tasks: Sequence[Task]) -> tuple[list[Task], dict[Path, str]]:
    """The tasks that are missing or out of date; and, by folder, why some cannot be run."""
    fingerprint, missing, errors = Fingerprinter(), [], {}
    for task in tasks:
        try:
            task = replace(task, fingerprint=fingerprint(task))
            if not OutputFolder(task.folder).is_complete(task.fingerprint):
                missing.append(task)
        except (OSError, ValueError) as error:
            errors[task.folder] = one_line(error)
            log.warning("%s failed: %s", task, errors[task.folder])
    done = len(tasks) - len(missing) - len(errors)
    log.info("%d task(s): %d already done, %d to run.", len(tasks), done, len(missing))
    return missing, errors


def _run(config: Config, tasks: Sequence[Task], errors: dict[Path, str]) -> None:
    begun = time.perf_counter()
    with closing(_outcomes(config, tasks)) as outcomes:
        for number, (task, error) in enumerate(outcomes, 1):
            if number == 1:
                # Results are changing, so the old catalogue goes, in case this run is cut short.
                with OutputFolder(config.out).replace(kind="survey"):
                    pass
            if error is None and not OutputFolder(task.folder).is_complete(task.fingerprint):
                error = f"{task.folder} does not hold the result; all nodes must share this folder"
            if error is None:
                log.info("[%d/%d] %s done", number, len(tasks), task)
            else:
                errors[task.folder] = error
                log.warning("[%d/%d] %s failed: %s", number, len(tasks), task, error)
    log.info("Ran %d task(s) in %.0f s.", len(tasks), time.perf_counter() - begun)


def _outcomes(config: Config, tasks: Sequence[Task]) -> Outcomes[Task]:
    work = partial(_run_task, version=__version__)
    threads = max(task.settings.n_jobs or 1 for task in tasks)
    if config.ray is not None:
        return run_on_ray(work, tasks, config.ray, threads)
    if config.workers == 1:
        return run_here(work, tasks)
    return run_locally(work, tasks, config.workers or max(1, usable_cores() // threads))
