"""``spiseg run`` and ``spiseg demo``. Gammapy is imported only once the command line is good."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource
from pydantic.fields import FieldInfo

from ..workflow.messages import INTERRUPTED, announce_compilation, printable
from ..workflow.output import REPORT, OutputFolder
from ..workflow.settings import SECTIONS, Settings, validated

if TYPE_CHECKING:
    from astropy.table import Table

    from ..estimators import FieldResult

log = logging.getLogger(__name__)

_overwrite = click.option("--overwrite", is_flag=True, help="Replace the results in that folder.")


def _out(default: str) -> Any:
    return click.option(
        "--out", metavar="DIR", default=default, show_default=True, help="Folder for the results."
    )


def _flag(key: str) -> str:
    return "OBSERVATION" if key == "observation" else f"--{key.replace('_', '-')}"


def _option(key: str, field: FieldInfo) -> click.Option:
    """The flag of a setting. It only collects text, which the settings model then checks."""
    extra: dict[str, Any] = dict(field.json_schema_extra)  # type: ignore[arg-type]
    name, text = _flag(key), field.description
    if extra["metavar"] is None:
        name, extra = f"{name}/--no-{name[2:]}" if field.default else name, {"is_flag": True}
    if field.default:
        text = f"{text}  [default: {'on' if field.default is True else field.default}]"
    return click.Option([name, key], help=text, **extra)


class _RunCommand(click.Command):
    """A command with a flag for every setting, listed under headings."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        fields = (item for section in SECTIONS for item in section.model_fields.items())
        self.params += [_option(key, field) for key, field in fields]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {param.name: param.get_help_record(ctx) for param in self.get_params(ctx)}
        del records["observation"]
        parts = {s.__doc__: [records.pop(key) for key in s.model_fields] for s in SECTIONS}
        for title, rows in {"Options": list(records.values()), **parts}.items():
            with formatter.section(str(title)):
                formatter.write_dl([row for row in rows if row])


@contextmanager
def _working_in(out: str, overwrite: bool) -> Iterator[OutputFolder]:
    folder = OutputFolder(Path(out).expanduser())
    with folder.claim():
        if not overwrite:
            folder.refuse_results()
        with announce_compilation(log.info):
            yield folder


def _publish(folder: OutputFolder, field: FieldResult, names: list[str], **options: Any) -> None:
    from ..workflow.products import describe, write_products

    def write(**changes: Any) -> Table:
        with folder.replace(interrupted=field.interrupted) as scratch:
            return write_products(field, scratch, names, **(options | changes))

    remark = "these are the best bins so far, and are marked so" if field.interrupted else None
    try:
        log.info("Writing the light curves and the report.")
        summary = write()
    except KeyboardInterrupt:
        # The search may have taken hours; do not lose it to impatience with the report.
        log.warning("Saving the light curves without residual maps; Ctrl-C again abandons them.")
        summary = write(residual_map=False, export=())
        remark = remark or "the light curves are complete, but maps and exports were left out"
    if log.isEnabledFor(logging.INFO):
        click.echo(describe(field, summary))
        click.echo(printable(f"Wrote {len(names)} source(s). Open {folder.path / REPORT}"))
    if remark:
        click.echo(f"Interrupted: {remark}.", err=True)
        raise click.exceptions.Exit(INTERRUPTED)


@click.command(cls=_RunCommand, short_help="Find the light curves of the sources in an SPI field.")
@click.argument("observation", nargs=-1, required=True)
@_out("spiseg_out")
@_overwrite
@click.option("--progress/--no-progress", default=None, help="[default: on a terminal]")
@click.pass_context
def run(
    context: click.Context, out: str, overwrite: bool, progress: bool | None, **flags: Any
) -> None:
    """Find the light curve of every source in view, with time bins chosen from the data.

    OBSERVATION is an OSA group (og_spi.fits), its folder, or a folder of loose members; several
    are joined. The results are DIR/lightcurves/NAME.fits, DIR/summary.ecsv, DIR/field.fits and
    DIR/report.html. Flags that name a band, a source or a file may be repeated.
    """
    typed = ParameterSource.COMMANDLINE
    given = {key: v for key, v in flags.items() if context.get_parameter_source(key) == typed}
    settings = validated(Settings, given, _flag)
    with _working_in(out, overwrite) as folder:
        from ..workflow.analysis import analyse, report_options

        field, names = analyse(settings, progress if log.isEnabledFor(logging.INFO) else False)
        title = f"SPI light curves of {settings.observation[0]}"
        _publish(folder, field, names, title=title, **report_options(settings))


@click.command(short_help="Analyse a simulated field; needs no data.")
@_out("spiseg_demo")
@_overwrite
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Of the simulated counts.")
def demo(out: str, overwrite: bool, seed: int) -> None:
    """Simulate twelve days of a field of seven sources, and find their light curves.

    The report shows the true curves over those that were found.
    """
    with _working_in(out, overwrite) as folder:
        from ..datasets.demo import demo_dataset, demo_fluxes
        from ..estimators import LightCurveSegmentationEstimator

        dataset = demo_dataset(seed)
        edges = dataset.counts.geom.axes["energy"].edges
        field = LightCurveSegmentationEstimator(energy_edges=edges).run_field(dataset)
        title = f"SPI light curves of a simulated field (seed {seed})"
        _publish(folder, field, field.names, title=title, truth=demo_fluxes())
