"""``spiseg survey``."""

from __future__ import annotations

from pathlib import Path

import click

from ..workflow.survey.workers import one_blas_thread


@click.command(short_help="Run many fields and bands, locally or on Ray.")
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--template", is_flag=True, help="Write a commented CONFIG to start from, and stop.")
@click.option("--check", is_flag=True, help="Check CONFIG, list the tasks still to run, and stop.")
@click.option("--out", metavar="DIR", help="The folder of the results, in place of CONFIG's.")
@click.option(
    "--workers",
    type=click.IntRange(min=1),
    metavar="N",
    help="Run the tasks in N local processes. [default: one for each core]",
)
@click.option(
    "--ray",
    metavar="HOST:PORT",
    help="Run the tasks on this Ray cluster; on its own nodes, 'auto'.",
)
def survey(
    config: Path, template: bool, check: bool, out: str | None, workers: int | None, ray: str | None
) -> None:
    """Analyse every field of CONFIG, a YAML file, in every band.

    Each task is saved as it ends, and a second run does only what is missing or has changed.
    The results are a catalogue of all sources, and an index page of the tasks' reports.
    """
    if workers and ray:
        raise click.UsageError("Give --workers or --ray, not both.")
    # Before NumPy is loaded, so that it also holds for tasks that run in this process.
    with one_blas_thread():
        if template:
            from ..workflow.survey.config import write_template

            return write_template(config)
        from ..workflow.survey.driver import check_survey, run_survey

        if check:
            check_survey(config, out, click.echo)
        else:
            run_survey(config, out=out, workers=workers, ray=ray)
