"""``spiseg fetch`` and ``spiseg examples``: the commands that download."""

from __future__ import annotations

import logging
from typing import Any

import click

log = logging.getLogger(__name__)

_TIME = "an ISO date (UTC) or an MJD (TT)"


@click.command(short_help="Download and bin SPI's data of a source.")
@click.argument("target")
@click.option("--out", metavar="DIR", help="The folder to fill, and then to give to 'spiseg run'.")
@click.option("--time-min", metavar="TIME", help=f"Take windows from this time: {_TIME}.")
@click.option("--time-max", metavar="TIME", help=f"Take windows up to this time: {_TIME}.")
@click.option("--revolutions", metavar="LIST", help="Revolutions to take, as in 43-45,102.")
@click.option(
    "--radius",
    type=float,
    metavar="DEG",
    default=10.0,
    show_default=True,
    help="Largest angle of the axis from the target.",
)
@click.option("--dry-run", is_flag=True, help="Only give the number of windows and their size.")
@click.option("--keep-raw", is_flag=True, help="Keep the downloaded files, in DIR/scw.")
@click.option("--response", is_flag=True, help="Also fetch the official response into the cache.")
@click.option(
    "--connections",
    type=int,
    metavar="N",
    default=3,
    show_default=True,
    help="Windows to fetch at once, up to 8.",
)
@click.option(
    "--archive",
    metavar="URL|DIR",
    help="A mirror or a local copy of the archive: the folder above 'scw'.  [default: HEASARC]",
)
@click.option("--heasarc", metavar="URL", help="Stands in for HEASARC's table service (xamin/vo).")
@click.option("--resolver", metavar="URL", help="Stands in for the name resolver, CDS's Sesame.")
@click.option(
    "--progress/--no-progress", default=None, help="Show a progress bar.  [default: on a terminal]"
)
def fetch(target: str, progress: bool | None, **options: Any) -> None:
    """Download SPI's science windows around TARGET from the INTEGRAL archive, and bin them.

    TARGET is a name, or RA and Dec in quotes: "299.59 35.20". A window is about 50 MB, of which
    0.1 MB are kept. After any failure, the same command fetches only what is missing.
    """
    from ..workflow.fetch import fetch_data

    fetch_data(target, progress=progress if log.isEnabledFor(logging.INFO) else False, **options)


@click.command(short_help="Download the real files of the manual's examples.")
@click.option("--out", metavar="DIR", default="data", show_default=True, help="Where they go.")
@click.option("--only", metavar="PREFIX", default="", help="Take only these, as in spi/crab_0044.")
@click.option("--origin", metavar="URL", help="Stands in for https://raw.githubusercontent.com.")
def examples(out: str, only: str, origin: str | None) -> None:
    """Download the real files that the manual's examples read, about 6 MB, from GitHub."""
    from ..io.remote.examples import fetch_examples

    fetch_examples(out, only=only, origin=origin)
