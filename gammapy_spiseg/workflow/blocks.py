"""The table and the plot of another instrument's blocks."""

from __future__ import annotations

from pathlib import Path

from ..external.blocks import Blocks
from ..io.files.atomic import atomic_write
from ..report.blocks import plot_blocks


def block_paths(
    lightcurve: Path, out: Path | None, plot: Path | None, overwrite: bool
) -> tuple[Path, Path]:
    """Where the table and the plot go; refuses paths that would cost the user a file."""
    out = out or Path(f"{_bare(lightcurve).stem}_blocks.ecsv")
    plot = plot or _bare(out).with_suffix(".png")
    if plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"{plot}: --plot must end in .png, .pdf or .svg")
    if len({path.resolve() for path in (lightcurve, out, plot)}) < 3:
        raise ValueError(f"{out}: the light curve, --out and --plot must be three different files")
    for path in (out, plot):
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path}: already exists; use --overwrite, or another --out")
    return out, plot


def write_blocks(blocks: Blocks, out: Path, plot: Path, overwrite: bool) -> None:
    """Write both files or neither: the plot moves into place only once the table has."""
    with atomic_write(plot, overwrite) as scratch:
        plot_blocks(blocks).savefig(scratch, dpi=120)
        blocks.write(out, overwrite=overwrite)


def _bare(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path
