"""``spiseg survey``."""

from __future__ import annotations

import logging
import os
from pathlib import Path
from typing import Any

import click

from ..workflow.messages import printable
from ..workflow.survey.workers import one_blas_thread

log = logging.getLogger(__name__)


@click.command(short_help="Run many fields and bands, locally or on Ray.")
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--template", is_flag=True, help="Write a commented CONFIG to start from, and stop.")
@click.option("--check", is_flag=True, help="Check CONFIG, list the tasks still to run, and stop.")
@click.option("--out", metavar="DIR", help="The folder of the results, in place of CONFIG's.")
@click.option("--workers", type=click.IntRange(min=1), metavar="N", help="Local processes.")
@click.option("--ray", metavar="HOST:PORT", help="A running Ray cluster; or 'auto' on its nodes.")
def survey(
    config: Path, template: bool, check: bool, out: str | None, workers: int | None, ray: str | None
) -> None:
    """Analyse every field of CONFIG, a YAML file, in every band.

    Each task is saved as it ends, and a second run does only what is missing or has changed.
    The results are a catalogue of all sources, and an index page of the tasks' reports.
    """
    if template:
        return _write_template(config)
    if workers and ray:
        raise click.UsageError("Give --workers or --ray, not both.")
    click.get_current_context().with_resource(one_blas_thread())
    from ..workflow.survey.config import read_config

    overrides: dict[str, Any] = {"workers": workers, "ray": ray} if workers or ray else {}
    if out is not None:
        overrides["out"] = os.path.abspath(os.path.expanduser(out))
    settings, tasks = read_config(config, **overrides)

    from ..workflow.survey.catalog import INDEX
    from ..workflow.survey.driver import check_ranges, plan, run_survey

    try:
        check_ranges(tasks)
    except ValueError as error:
        raise ValueError(f"{config}: {error}") from None
    if check:
        missing, errors = plan(tasks)
        for task in missing:
            click.echo(printable(f"to run: {task}"))
        failed = [task for task in tasks if task.folder in errors]
    else:
        failed = run_survey(settings, tasks)
        log.info("Open %s", settings.out / INDEX)
    if failed:
        names = "; ".join(map(str, failed[:5])) + ("; ..." if len(failed) > 5 else "")
        raise ValueError(f"{len(failed)} of {len(tasks)} task(s) failed: {names}")


def _write_template(path: Path) -> None:
    from ..io.files.atomic import atomic_write
    from ..workflow.survey.config import template

    if path.exists():
        raise FileExistsError(f"{path}: already exists; choose another name for the template")
    with atomic_write(path) as scratch:
        scratch.write_text(template(), encoding="utf-8")
    log.info("Wrote %s. Name your fields and your catalogue in it.", path)
