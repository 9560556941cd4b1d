"""Writing an `Observation` as OSA would, and making small ones."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from gammapy_spiseg.data.observation import POINTING_COLUMNS, Observation
from gammapy_spiseg.instrument.attitude import Attitude

FILES = {
    "SPI.-EBDS-SET": "energy_boundaries.fits",
    "SPI.-OBS.-PNT": "pointing.fits",
    "SPI.-OBS.-GTI": "gti.fits",
    "SPI.-OBS.-DTI": "dead_time.fits",
    "SPI.-OBS.-DSP": "evts_det_spec.fits",
}
LIVE_FRACTION = 0.87


def make_observation(n=12, *, start=1148.5, edges=(20, 50, 100, 400), rate=2.0, seed=0):
    """Background counts alone, in pointings of unequal lengths, with no need of Gammapy."""
    rng = np.random.default_rng(seed)
    tstart = start + 0.04 * np.arange(n)
    seconds = rng.uniform(1000, 3400, n)
    angles = Attitude.from_sun(tstart, 80 + 2.0 * (np.arange(n) % 5), 20 + np.arange(n) % 3).angles
    revolution = np.full(n, 44 + int((start - 1148.016) / 2.991))
    ids = [f"{r:04d}{i + 1:04d}" for i, r in enumerate(revolution)]
    columns = [ids, revolution, tstart, tstart + seconds / 86400, *angles]
    livetime = np.outer(LIVE_FRACTION * seconds, np.ones(19))
    counts = rng.poisson(rate * livetime[..., None] * np.ones(len(edges) - 1))
    valid = np.ones(counts.shape, dtype=bool)
    pointings = Table(columns, names=POINTING_COLUMNS)
    return Observation(pointings, counts, valid, livetime, np.arange(19), edges, origin=("test",))


def write_osa_group(observation, folder, *, gzip=False, ogid="test"):
    """Write ``folder/og_spi.fits`` with its members in ``folder/spi``; return the group's path.

    Invalid counts of a live detector are written as NaN.
    """
    folder, suffix = Path(folder), ".gz" if gzip else ""
    (folder / "spi").mkdir(parents=True, exist_ok=True)
    table = observation.pointings
    span = {"TSTART": float(table["tstart"][0]), "TSTOP": float(table["tstop"][-1])}

    def write(path, name, columns, **header):
        hdu = fits.BinTableHDU(Table(columns), name=name)
        hdu.header.update(OGID=ogid, MJDREF=51544.0, TIMESYS="TT", **span, **header)
        hdu.writeto(folder / f"{path}{suffix}", overwrite=True)

    def index(members):
        return {"MEMBER_NAME": [m[0] for m in members], "MEMBER_LOCATION": [m[1] for m in members]}

    for name, columns in _members(observation).items():
        write(f"spi/{FILES[name]}", name, columns)
    members = [(name, f"spi/{file}") for name, file in FILES.items()]
    if (model := observation.background_model) is not None:
        write("spi/back_model.fits", "SPI.-BMOD-DSP", {"COUNTS": np.concatenate(model)})
        listed = index([("SPI.-BMOD-DSP", "back_model.fits")])
        write("spi/back_model_idx.fits", "GROUPING", listed, GRPNAME="SPI.-BMOD-DSP-IDX")
        members.append(("GROUPING", "spi/back_model_idx.fits"))
    if observation.tracer is not None:
        rates = np.zeros((len(table), max(19, observation.detectors.max() + 1)))
        rates[:, observation.detectors] = np.nan_to_num(observation.tracer)
        samples = {"OB_TIME": on_board_time(table["tstart"]), "RATE": rates}
        write("spi_bvar_gedsat.fits", "SPI.-BVAR-MOD", samples, TPLNAME="GEDSAT")
    write("og_spi.fits", "GROUPING", index(members), GRPNAME="GNRL-OBSG-GRP")
    return folder / f"og_spi.fits{suffix}"


def edit_member(path, edit):
    """Rewrite the table in a member; ``edit`` changes it in place, or returns another."""
    table = Table.read(path, hdu=1, mask_invalid=False)
    edited = edit(table)
    (table if edited is None else edited).write(path, overwrite=True)


def on_board_time(ijd):
    """Four 16-bit words that count 2**-20 s from about the launch."""
    ticks = np.round((np.asarray(ijd) - 1020) * 86400 * 2**20).astype(np.int64)
    return ((ticks[:, None] >> np.array([48, 32, 16, 0])) & 0xFFFF).astype(np.uint16)


def _members(observation):
    table, edges = observation.pointings, observation.energy_edges
    n_detectors = observation.detectors.size
    ids = [each if "." in each else f"{each}.000000" for each in table["id"]]
    livetime = observation.livetime.ravel()
    counts = np.concatenate(observation.counts)
    counts[~np.concatenate(observation.valid) & (livetime[:, None] > 0)] = np.nan
    whole = np.array_equal(counts, np.round(counts))
    axes = {f"{n[:-2]}_spi{n[-1]}".upper(): table[n].data for n in POINTING_COLUMNS[4:]}
    return {
        "SPI.-EBDS-SET": {"E_MIN": edges[:-1].astype("f4"), "E_MAX": edges[1:].astype("f4")},
        "SPI.-OBS.-PNT": {
            "PTID_SPI": ids,
            "OBT_START": on_board_time(table["tstart"]),
            "OBT_END": on_board_time(table["tstop"]),
            "TSTART": table["tstart"].data,
            "TSTOP": table["tstop"].data,
            **axes,
        },
        "SPI.-OBS.-GTI": {
            "PTID_SPI": np.repeat(ids, n_detectors),
            "DET_ID": np.tile(observation.detectors, len(table)),
            "ONTIME": livetime / LIVE_FRACTION,
        },
        "SPI.-OBS.-DTI": {"DEADRATIO": np.full(livetime.size, LIVE_FRACTION), "LIVETIME": livetime},
        "SPI.-OBS.-DSP": {
            "COUNTS": counts.astype(np.uint32) if whole else counts,
            "STAT_ERR": np.sqrt(counts),
        },
    }
