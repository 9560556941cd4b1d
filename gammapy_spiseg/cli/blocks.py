"""``spiseg blocks``: any light curve to a table of blocks and a plot."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from ..workflow.messages import printable

__all__ = ["blocks", "column_roles"]

_READER_OPTIONS = ("source", "band", "columns", "time_format", "time_scale", "min_error")
_FILE = click.Path(dir_okay=False, path_type=Path)


def column_roles(_context: Any, _option: Any, pairs: tuple[str, ...]) -> dict[str, str] | None:
    """Turn "rate=FLUX" and "rate_err=3" into the reader's ``columns``; numbers count from 1."""
    roles = {}
    for pair in pairs:
        role, equals, name = (part.strip() for part in pair.partition("="))
        if not equals:
            raise click.BadParameter(f"{pair!r} is not ROLE=COLUMN, such as rate=FLUX or rate=2")
        roles[role] = f"col{name}" if name.isdigit() else name
    return roles or None


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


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
    type=_number_or_name,
    metavar="X|bic|aic|hq",
    help="Price of a block in chi2. [default: the recipe's]",
)
@click.option(
    "--false-alarm", type=float, help="Set the penalty by the chance of splitting a steady source."
)
@click.option("--cost", type=click.Choice(["chi2", "flat"]), default="chi2", show_default=True)
@click.option("--min-length", type=int, default=1, show_default=True, help="Fewest rows a block.")
@click.option(
    "--error-floor", type=float, default=0.0, help="Systematic error, as a fraction of the rate."
)
@click.option(
    "--error-scale",
    type=float,
    help="Lower the signal-to-noise by this factor. [default: 3 in the recipe, else 1]",
)
@click.option("--seed", type=int, help="Add random noise to match the larger errors, as the paper.")
@click.option("--source", help="The source, in a file that holds several.")
@click.option("--band", help="The band, by its name or as LO-HI in keV.")
@click.option(
    "--columns",
    "--column",
    metavar="ROLE=COLUMN",
    multiple=True,
    callback=column_roles,
    help="A column's name, or its number from 1. Roles: time, time_min, time_max, width, "
    "half_width, rate, rate_err, flag, source, band. Repeat for each.",
)
@click.option("--time-format", help="mjd, ijd, jd, dmy, mdy, or the like of 's since MJD 51910'.")
@click.option("--time-scale", type=click.Choice(["tt", "utc", "tai", "tdb"], case_sensitive=False))
@click.option("--bin-width", help="Width of every row, in days or with a unit: '90 s'.")
@click.option("--min-error", type=float, help="Drop errors under this fraction of the median.")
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
    from ..io.files.atomic import atomic_write
    from ..io.lightcurves import read_lightcurve
    from ..report.blocks import plot_blocks

    out = out or Path(f"{_bare(lightcurve).stem}_blocks.ecsv")
    plot = plot or _bare(out).with_suffix(".png")
    _check_targets(lightcurve, out, plot, overwrite)
    reading = {name: options.pop(name) for name in (*_READER_OPTIONS, "bin_width")}
    found = find_blocks(read_lightcurve(lightcurve, **reading), **options)
    # The plot moves into place only once the table has, so a failure leaves neither.
    with atomic_write(plot, overwrite) as scratch:
        plot_blocks(found).savefig(scratch, dpi=120)
        found.write(out, overwrite=overwrite)
    click.echo(found)
    click.echo(printable(f"Wrote {out} and {plot}"))


def _bare(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _check_targets(lightcurve: Path, out: Path, plot: Path, overwrite: bool) -> None:
    if plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"{plot}: --plot must end in .png, .pdf or .svg")
    if len({path.resolve() for path in (lightcurve, out, plot)}) < 3:
        raise ValueError(f"{out}: the light curve, --out and --plot must be three different files")
    for path in (out, plot):
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path}: already exists; use --overwrite, or another --out")
