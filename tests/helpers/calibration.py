"""For the official response: simulated images beside copies of the real indexes and RMFs."""

import shutil

import h5py
import numpy as np
from astropy.io import fits

INDEXES = ["0021", "0022", "0023", "0024", "0026"]


def coded_area(y, z, detector, region, energy, version):
    """An area (cm2) that differs along every axis, and that linear interpolation gets exactly."""
    place = 100 + 2 * y - z + 0.05 * y * z
    return place * (1 + 0.01 * detector) * 0.5**region * (1 + energy / 4000) * (1 + version) / 20


def image(area, energy, version, shape, step, n_detectors):
    """One image in the files' order: (region, Z, Y, detector)."""
    y, z = (step * (np.arange(n) - (n - 1) / 2) for n in shape)
    region, z, y, detector = np.ix_(np.arange(3), z, y, np.arange(n_detectors))
    values = area(y, z, detector, region, energy, version)
    return np.broadcast_to(values, (3, *shape[::-1], n_detectors)).astype("f4")


def copy_rmfs(data, folder, numbers=("0001", "0002")):
    folder.mkdir(parents=True, exist_ok=True)
    for number in numbers:
        for path in (data / "response").glob(f"spi_rmf?_rsp_{number}.fits"):
            shutil.copyfile(path, folder / path.name)


def write_osa_tree(
    data, top, versions=(0,), area=coded_area, shape=(7, 5), step=8.0, n_detectors=85
):
    """Write a calibration tree with all five indexes, and images for some; return its ``rsp``."""
    folder = top / "ic/spi/rsp"
    copy_rmfs(data, folder)
    for version, number in enumerate(INDEXES):
        name = f"spi_irf_grp_{number}.fits"
        shutil.copyfile(data / "response" / name, folder / name)
        for row in fits.getdata(folder / name, 2) if version in versions else ():
            energy = float(row["ENERGY"])
            values = image(area, energy, version, shape, step, n_detectors)
            hdu = fits.ImageHDU(values, name="SPI.-IRF.-RSP")
            hdu.header.update(ENERGY=energy, REGION=1)
            for axis, size in zip("23", shape, strict=True):
                grid = {"CRVAL": 0.0, "CRPIX": (size + 1) / 2, "CDELT": step}
                hdu.header.update({key + axis: value for key, value in grid.items()})
            hdu.writeto(folder / row["MEMBER_LOCATION"])
    return folder


def write_pyspi_folder(data, folder, versions=(0,), area=coded_area, shape=(7, 5), step=8.0):
    """Write PySPI's files, beside the one version of the RMFs that it reads."""
    copy_rmfs(data, folder, ["0002"])
    energies = fits.getdata(data / "response/spi_irf_grp_0021.fits", 2)["ENERGY"].astype(float)
    for version in versions:
        values = np.array([image(area, e, version, shape, step, 85).T for e in energies], "f8")
        with h5py.File(folder / f"spi_three_irfs_database_{version}.hdf5", "w") as file:
            file["energies"] = energies
            attributes = file.create_dataset("irfs", data=values, compression="gzip").attrs
            for axis, size in zip("xy", shape, strict=True):
                attributes[f"irf_{axis}min"] = np.radians(-step * (size - 1) / 2)
                attributes[f"irf_{axis}bin"] = np.radians(step)
                attributes[f"n{axis}"] = size
    return folder
