"""``spiseg blocks``: any light curve to a table of blocks and a plot."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from ..workflow.messages import printable
from ..workflow.values import number_or_text, reader_columns

_READING = ("source", "band", "columns", "time_format", "time_scale", "bin_width", "min_error")
_FILE = click.Path(dir_okay=False, path_type=Path)


def _columns(_context: object, _option: object, pairs: tuple[str, ...]) -> dict[str, str] | None:
    """Turn "rate=FLUX" and "rate_err=3" into the reader's ``columns``; numbers count from 1."""
    roles = {}
    for pair in pairs:
        role, equals, name = (part.strip() for part in pair.partition("="))
        if not equals:
            raise click.BadParameter(f"{pair!r} is not ROLE=COLUMN, such as rate=FLUX or rate=2")
        roles[role] = name
    return reader_columns(roles) or None


@click.command(short_help="Cut any instrument's light curve into blocks.")
@click.argument("lightcurve", type=click.Path(path_type=Path))
@click.option(
    "--out",
    type=_FILE,
    help="The block table: ECSV, or FITS or CSV by its ending. [default: NAME_blocks.ecsv]",
)
@click.option("--plot", type=_FILE, help="The plot: PNG, PDF or SVG. [default: beside the table]")
@click.option("--overwrite", is_flag=True, help="Replace an existing table and plot.")
@click.option(
    "--penalty",
    type=number_or_text,
    metavar="X|bic|aic|hq",
    help="Price of a block in chi2. [default: what brings the reduced chi2 to 1]",
)
@click.option(
    "--false-alarm", type=float, help="Set the penalty by the chance of splitting a steady source."
)
@click.option(
    "--cost",
    type=click.Choice(["chi2", "flat"]),
    help="Minimise chi2, or chi2 marginalised over a flat prior on each rate.",
    default="chi2",
    show_default=True,
)
@click.option("--min-length", type=int, default=1, help="The fewest rows in a block. [default: 1]")
@click.option(
    "--error-floor", type=float, default=0.0, help="Systematic error, as a fraction of the rate."
)
@click.option(
    "--error-scale",
    type=float,
    help="Lower the signal-to-noise by this factor. [default: 3; 1 with a penalty or SPI's curve]",
)
@click.option("--seed", type=int, help="Add noise from this seed, to match the scaled errors.")
@click.option("--source", help="The source, in a file that holds several.")
@click.option("--band", help="The band, by its name or as LO-HI in keV.")
@click.option(
    "--columns",
    "--column",
    metavar="ROLE=COLUMN",
    multiple=True,
    callback=_columns,
    help="A column's name, or its number from 1. Roles: time, time_min, time_max, width, "
    "half_width, rate, rate_err, flag, source, band. Repeat for each.",
)
@click.option(
    "--time-format",
    help="How times are written: mjd, ijd, jd, dmy, mdy, or the like of 's since MJD 51910'.",
)
@click.option(
    "--time-scale",
    type=click.Choice(["tt", "utc", "tai", "tdb"], case_sensitive=False),
    help="The scale of the times. [default: the file's, else UTC for dates and TT for numbers]",
)
@click.option("--bin-width", help="Width of every row, in days or with a unit: '90 s'.")
@click.option(
    "--min-error", type=float, help="Drop rows with under this fraction of the median error."
)
def blocks(
    lightcurve: Path, out: Path | None, plot: Path | None, overwrite: bool, **options: Any
) -> None:
    """Cut LIGHTCURVE into blocks of constant rate, and write them as a table and a plot.

    The format is recognised by content: Swift/BAT, ISGRI, JEM-X, MAXI, Fermi/GBM, RXTE/ASM,
    OGIP RATE, Gammapy, or a table of your own.

    Without a penalty, the recipe of Bouchet et al. (2013) lowers the signal-to-noise to SPI's,
    and takes the penalty that brings the reduced chi2 to 1.
    """
    from ..external.blocks import find_blocks
    from ..io.lightcurves import read_lightcurve
    from ..workflow.blocks import block_paths, write_blocks

    out, plot = block_paths(lightcurve, out, plot, overwrite)
    reading = {name: options.pop(name) for name in _READING}
    found = find_blocks(read_lightcurve(lightcurve, **reading), **options)
    write_blocks(found, out, plot, overwrite)
    click.echo(found)
    click.echo(printable(f"Wrote {out} and {plot}"))
