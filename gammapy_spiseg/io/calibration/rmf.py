"""The official response's redistribution matrices."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ...instrument.official import ScatterSet
from ...instrument.redistribution import Redistribution
from ..files.fitsfile import open_fits

RMF_NAME = re.compile(r"spi_rmf([123])_rsp_(\d+)\.fits(\.gz)?")
COLUMNS = {"ENERG_LO", "ENERG_HI", "N_GRP", "F_CHAN", "MATRIX"}


def read_scatters(folder: Path) -> list[ScatterSet]:
    """Every version of the RMFs in a folder, oldest first."""
    versions: dict[str, dict[int, Path]] = {}
    for path in sorted(folder.iterdir()):
        if match := RMF_NAME.fullmatch(path.name):
            versions.setdefault(match[2], {}).setdefault(int(match[1]), path)
    if not versions:
        raise FileNotFoundError(
            f"{folder}: no redistribution matrices; spi_rmf2_rsp_*.fits and spi_rmf3_rsp_*.fits "
            "must lie beside the response images"
        )
    # Of versions valid from the same time, the highest number stays.
    found = (_read_version(folder, number, paths) for number, paths in sorted(versions.items()))
    by_start = {version.start: version for version in found}
    return [by_start[start] for start in sorted(by_start)]


def _read_version(folder: Path, number: str, paths: dict[int, Path]) -> ScatterSet:
    for region in (2, 3):
        if region not in paths:
            raise FileNotFoundError(
                f"{folder / f'spi_rmf{region}_rsp_{number}.fits'}: no such file, "
                f"though {next(iter(paths.values())).name} belongs with it"
            )
    # The photopeak is applied exactly, not on the RMF's coarse channels, so it must be a line.
    if 1 in paths:
        photopeak = _read_rmf(paths[1], 1)[0].matrix
        if not np.allclose(photopeak, np.eye(len(photopeak)), atol=1e-3):
            raise ValueError(f"{paths[1]}: the photopeak's matrix is not the unit matrix")
    second, third = _read_rmf(paths[2], 2), _read_rmf(paths[3], 3)
    start, stop = max(second[1], third[1]), min(second[2], third[2])
    return ScatterSet(number, start, stop, (second[0], third[0]))


def _read_rmf(path: Path, region: int) -> tuple[Redistribution, float, float]:
    """A matrix, and the IJDs between which it is valid."""
    name = f"SPI.-RMF{region}-RSP"
    with open_fits(path) as hdus:
        if name not in hdus or not set(getattr(hdus[name].data, "names", ())) >= COLUMNS:
            raise ValueError(f"{path}: not an RMF of SPI's response (no {name} table)")
        header, rows = hdus[name].header, hdus[name].data
        edges = np.append(rows["ENERG_LO"], rows["ENERG_HI"][-1:]).astype(float)
        if not (len(rows) and np.all(np.diff(edges, prepend=0) > 0)):
            raise ValueError(f"{path}: the RMF's energies do not rise")
        if np.any(rows["N_GRP"] > 1) or np.any(rows["F_CHAN"] != header.get("TLMIN4", 0)):
            raise ValueError(f"{path}: the RMF's rows do not each start at the first channel")
        # N_CHAN is not used: in spi_rmf1_rsp_0001 it is one too few.
        matrix = np.zeros((len(rows), len(rows)))
        for number, values in enumerate(rows["MATRIX"]):
            row = np.ravel(values)[: len(rows)]
            matrix[number, : len(row)] = row
    # In spi_rmf3_rsp_0002 the first row is NaN: nothing lands below the first channel.
    matrix[0] = np.nan_to_num(matrix[0])
    totals = np.tril(matrix).sum(axis=1)
    if not (np.all(matrix >= 0) and np.all((abs(totals - 1) < 0.02) | (matrix.sum(axis=1) == 0))):
        raise ValueError(f"{path}: the RMF's rows are not shares that add up to one")
    valid = header.get("VSTART"), header.get("VSTOP")
    if not all(isinstance(time, int | float) for time in valid):
        raise ValueError(f"{path}: no VSTART and VSTOP, so the dates it is valid for are unknown")
    return Redistribution(edges, matrix), *valid
