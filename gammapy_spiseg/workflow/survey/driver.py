"""Running a survey's missing tasks, and gathering the results of all."""

from __future__ import annotations

import logging
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import click

from ..._cores import usable_cores
from ..._version import __version__
from ..analysis import analyse, check, report_options
from ..messages import announce_compilation, one_line
from ..output import OutputFolder
from ..products import write_products
from .catalog import write_catalog
from .config import Config, Task
from .fingerprint import Fingerprinter
from .workers import run_here, run_locally, run_on_ray

log = logging.getLogger(__name__)


def check_ranges(tasks: Sequence[Task]) -> None:
    """Refuse the settings that are wrong whatever the data."""
    for task in tasks:
        try:
            check(task.settings)
        except ValueError as error:
            raise ValueError(f"field {task.field!r}: {error}") from None


def run_task(task: Task, version: str = __version__) -> None:
    """Analyse one task and save it. ``version`` is the driver's."""
    if version != __version__:
        raise ValueError(f"{socket.gethostname()} has gammapy_spiseg {__version__}, not {version}")
    folder, begun = OutputFolder(task.folder), time.perf_counter()
    # A worker can outlive its driver for a while; what it finishes is not done again.
    with folder.claim(wait=True):
        if folder.is_complete(task.fingerprint):
            return
        with announce_compilation(click.echo):
            field, names = analyse(task.settings, progress=False)
        if field.interrupted:
            raise KeyboardInterrupt
        record = {"fingerprint": task.fingerprint, "seconds": round(time.perf_counter() - begun, 2)}
        with folder.replace(**record) as scratch:
            title = f"SPI light curves of {task}"
            write_products(field, scratch, names, title=title, **report_options(task.settings))


def plan(tasks: Sequence[Task]) -> tuple[list[Task], dict[Path, str]]:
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


def run_survey(config: Config, tasks: Sequence[Task]) -> list[Task]:
    """Run what is missing, write the catalogue and the index, and give the tasks that failed."""
    folder = OutputFolder(config.out)
    with folder.claim():
        if folder.manifest().get("kind") != "survey":
            folder.refuse_results("choose another 'out'")
        missing, errors = plan(tasks)
        try:
            if missing:
                _run(config, missing, errors)
        finally:
            for task in missing:
                OutputFolder(task.folder).tidy()
        with folder.replace(kind="survey") as scratch:
            write_catalog(tasks, errors, config.out, scratch)
    return [task for task in tasks if task.folder in errors]


def _run(config: Config, tasks: Sequence[Task], errors: dict[Path, str]) -> None:
    begun = time.perf_counter()
    with closing(_outcomes(config, tasks)) as outcomes:  # type: ignore[type-var]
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


def _outcomes(config: Config, tasks: Sequence[Task]) -> Iterator[tuple[Task, str | None]]:
    work = partial(run_task, version=__version__)
    threads = max(task.settings.n_jobs or 1 for task in tasks)
    if config.ray is not None:
        return run_on_ray(work, tasks, config.ray, threads)
    if config.workers == 1:
        return run_here(work, tasks)
    return run_locally(work, tasks, config.workers or max(1, usable_cores() // threads))
