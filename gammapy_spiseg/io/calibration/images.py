"""The official response's images, in OSA's FITS files or PySPI's HDF5 files."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ...data.limits import check_limit
from ...instrument.grid import Grid
from ...instrument.official import N_REGIONS, VERSION_STARTS, ImageSet, version_stop
from ..files.fitsfile import open_fits

IMAGE = "SPI.-IRF.-RSP"
HDF5_NAME = re.compile(r"spi_three_irfs_database_([0-4])\.hdf5")


@dataclass(frozen=True)
class Index:
    """An OSA index: the files of one version's images, by rising energy."""

    path: Path
    start: float
    stop: float
    energies: tuple[float, ...]
    members: tuple[Path, ...]

    @property
    def missing(self) -> list[Path]:
        return [member for member in self.members if not member.is_file()]

    @property
    def complaint(self) -> str:
        """The message for an index with missing members."""
        missing = self.missing
        return (
            f"{self.path}: {len(missing)} of its {len(self.members)} response images are missing, "
            f"the first being {missing[0]}; they are in ic/spi/rsp of OSA's calibration tree"
        )


@dataclass(frozen=True)
class OsaImages(ImageSet):
    """The members of an index. ``stamps`` tell rewritten files from those in the cache."""

    members: tuple[Path, ...]
    stamps: tuple[int, ...]

    @classmethod
    def from_index(cls, index: Index) -> OsaImages:
        data, grid = _read_image(index.members[0], index.energies[0])
        stamps = tuple(member.stat().st_mtime_ns for member in index.members)
        check_limit("unpacked bytes", 4 * data.size * len(stamps), index.path)
        layout = index.energies, grid, data.shape[2]
        return cls(index.path.name, index.start, index.stop, *layout, index.members, stamps)

    def image(self, plane: int, n_detectors: int) -> np.ndarray:
        path = self.members[plane]
        data, grid = _read_image(path, self.energies[plane])
        if grid != self.grid or data.shape[2] != self.n_detectors:
            raise ValueError(f"{path}: its grid or detectors differ from {self.members[0].name}'s")
        return _finite(data[:, :, :n_detectors], path)


@dataclass(frozen=True)
class PyspiImages(ImageSet):
    """One of PySPI's files. ``stamp`` tells a rewritten file from the one in the cache."""

    path: Path
    stamp: int

    @classmethod
    def from_file(cls, path: Path) -> PyspiImages:
        match = HDF5_NAME.fullmatch(path.name)
        if match is None:
            raise ValueError(
                f"{path}: only its name says which dates it is for, so it must keep PySPI's: "
                "spi_three_irfs_database_<0 to 4>.hdf5"
            )
        with _open_hdf5(path) as file:
            shape, attributes = file["irfs"].shape, file["irfs"].attrs
            if len(shape) != 5 or shape[4] != N_REGIONS or file["energies"].shape != shape[:1]:
                raise ValueError(f"irfs has shape {shape}, not (energy, detector, Y, Z, 3)")
            check_limit("unpacked bytes", 4 * file["irfs"].size, "irfs")
            energies = file["energies"][()]
            keys = ["irf_xmin", "irf_ymin", "irf_xbin", "irf_ybin"]
            y, z, dy, dz = (float(np.degrees(attributes[key])) for key in keys)
        start = VERSION_STARTS[int(match[1])]
        layout = _rising(energies, path), _grid((y, z), (dy, dz), shape[2:4], path), shape[1]
        return cls(path.name, start, version_stop(start), *layout, path, path.stat().st_mtime_ns)

    def image(self, plane: int, n_detectors: int) -> np.ndarray:
        with _open_hdf5(self.path) as file:
            data = file["irfs"][plane, :n_detectors]
        return _finite(data.transpose(1, 2, 0, 3), self.path)

    def table(self, n_detectors: int) -> np.ndarray:
        # In one read: each compressed chunk of the file spans several energies.
        with _open_hdf5(self.path) as file:
            data = file["irfs"].astype("f4")[:, :n_detectors]
        table = np.ascontiguousarray(_finite(data, self.path).transpose(2, 3, 1, 4, 0))
        return table.reshape(self.grid.size, *table.shape[2:])


def read_index(path: Path) -> Index:
    """Read an ``spi_irf_grp`` file, whether or not its members are there."""
    needed = {"MEMBER_LOCATION", "ENERGY", "VSTART", "VSTOP"}
    with open_fits(path) as hdus:
        tables = [hdu.data for hdu in hdus if hdu.header.get("GRPNAME") == IMAGE + "-IDX"]
        if not tables or not needed <= set(getattr(tables[0], "names", ())) or not len(tables[0]):
            raise ValueError(
                f"{path}: not an index of SPI's response images; give an spi_irf_grp file, "
                "one of PySPI's HDF5 files, or their folder"
            )
        rows = tables[0][np.argsort(tables[0]["ENERGY"])]
        members = tuple(_or_gzipped(path.parent / str(n).strip()) for n in rows["MEMBER_LOCATION"])
        start, stop = float(rows["VSTART"].max()), float(rows["VSTOP"].min())
        # Every index claims to hold until 2068, but its images are for one set of detectors.
        return Index(
            path, start, min(stop, version_stop(start)), _rising(rows["ENERGY"], path), members
        )


def _or_gzipped(path: Path) -> Path:
    zipped = Path(f"{path}.gz")
    return zipped if zipped.is_file() and not path.is_file() else path


def _read_image(path: Path, energy: float) -> tuple[np.ndarray, Grid]:
    """An image as (Y, Z, detector, region), and its grid."""
    with open_fits(path) as hdus:
        if IMAGE not in hdus or not hdus[IMAGE].is_image or hdus[IMAGE].data is None:
            raise ValueError(f"{path}: not an image of SPI's response (no {IMAGE} extension)")
        header, data = hdus[IMAGE].header, hdus[IMAGE].data
    if data.ndim != 4 or len(data) != N_REGIONS:
        raise ValueError(f"{path}: the image has shape {data.shape}, not (3, Z, Y, detector)")
    for key in ["ENERGY", *(word + axis for word in ["CRVAL", "CRPIX", "CDELT"] for axis in "23")]:
        if not isinstance(header.get(key), int | float):
            raise ValueError(f"{path}: the image lacks a number for {key}")
    if abs(header["ENERGY"] / energy - 1) > 0.01:
        raise ValueError(f"{path}: it is for {header['ENERGY']:g} keV, its index says {energy:g}")
    start = (_first_offset(header, 2), _first_offset(header, 3))
    grid = _grid(start, (header["CDELT2"], header["CDELT3"]), data.shape[2:0:-1], path)
    return data.transpose(2, 1, 3, 0), grid


def _first_offset(header: fits.Header, axis: int) -> float:
    pixel, size = header[f"CRPIX{axis}"], header[f"NAXIS{axis}"]
    # GammaLib and PySPI agree for a whole CRPIX. At 47.5 of 95 they would differ by half a
    # pixel, and a published picture of an image has its axis on the middle pixel, as PySPI does.
    if size % 2 and pixel == size / 2:
        pixel += 0.5
    return float(header[f"CRVAL{axis}"] - (pixel - 1) * header[f"CDELT{axis}"])


def _grid(
    start: tuple[float, float], step: tuple[float, float], shape: tuple[int, ...], path: Path
) -> Grid:
    ends: np.ndarray = np.add(start, np.multiply(step, np.subtract(shape, 1)))
    if not (np.all(ends * start < 0) and np.abs([*start, *ends]).max() <= 90):
        raise ValueError(
            f"{path}: its grid, from {start[0]:g} to {ends[0]:g} deg along Y and {start[1]:g} to "
            f"{ends[1]:g} deg along Z, is not a field of view around the axis"
        )
    return Grid(start, step, (shape[0], shape[1]))


def _rising(energies: np.ndarray, path: Path) -> tuple[float, ...]:
    values = np.asarray(energies, dtype=float)
    if len(values) < 2 or not np.all(np.diff(values, prepend=0) > 0) or np.isinf(values[-1]):
        raise ValueError(f"{path}: the images' energies are not two or more rising numbers")
    return tuple(values.tolist())


def _finite(data: np.ndarray, path: Path) -> np.ndarray:
    if not np.isfinite(data).all():
        raise ValueError(f"{path}: the response holds values that are not finite")
    return data


@contextmanager
def _open_hdf5(path: Path) -> Iterator[Any]:
    """Open an HDF5 file; whatever goes wrong inside the block is blamed on it, in one line."""
    try:
        import h5py
    except ImportError:
        raise OSError(
            f"{path}: reading it needs h5py: pip install 'gammapy_spiseg[hdf5]'"
        ) from None
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError, AttributeError, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"{path}: not a readable PySPI response ({cause})") from error
