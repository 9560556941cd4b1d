"""Mock science windows in the archive's documented layout, written with astropy alone."""

import gzip
import io

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.time import Time

CLOCK = 1020.0724  # the IJD at which the on-board time was zero
VETO_LIVE = 0.9
# SPI's axes in the spacecraft's frame (ISDC, inst_misalign_20050328.fits).
MISALIGNMENT = [
    [0.99999714, 0.00026550, -0.00237837],
    [-0.00026901, 0.99999887, -0.00147733],
    [0.00237798, 0.00147796, 0.99999608],
]


def column(name, form, values, unit=None):
    zero = {"I": 2**15, "J": 2**31}.get(form[-1])
    values = np.asarray(values, dtype={"I": "u2", "J": "u4"}.get(form[-1]))
    return fits.Column(name, form, unit=unit, bzero=zero, array=values)


def clock_column(name, ijd, clock=CLOCK):
    ticks = np.round((np.asarray(ijd) - clock) * 86400 * 2**20).astype(">u8")
    return column(name, "4I", ticks.view(">u2").reshape(-1, 4))


def table(name, columns, window):
    hdu = fits.BinTableHDU.from_columns(columns, name=name)
    hdu.header.update(SWID=window, SW_TYPE="POINTING")
    return hdu


def save(hdus, path, level=1):
    content = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(content)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(content.getvalue(), level))


def edit(path, change):
    """Rewrite a file after ``change(hdus)``."""
    with fits.open(io.BytesIO(gzip.decompress(path.read_bytes()))) as hdus:
        change(hdus)
        save(hdus[1:], path)


def event_table(name, events, window, clock):
    """``events`` are times (IJD), and detectors and energies of shape (n,) or (n, hits)."""
    order = np.argsort(events[0])
    time, detector, energy = (np.asarray(values)[order] for values in events)
    hits = detector.shape[1] if detector.ndim > 1 else 1
    columns = [
        column("TIME_TAG", "1I", (time * 86400 % 0.125) / 102.4e-6),
        column("DETE", f"{hits}B", detector),
        column("PHA", f"{hits}I", np.nan_to_num(energy * 7.4).clip(0, 2**14)),
        clock_column("OB_TIME", time, clock),
        column("ENERGY", f"{hits}E", energy, "keV"),
        column("TIME", "1D", time, "d"),
    ]
    if name != "OSGL":
        columns.insert(3, column("FLAGS", "3B", np.zeros((len(time), 3))))
    return table(f"SPI.-{name}-ALL", columns, window)


def write_events(folder, window, events, good, clock=CLOCK, level=1):
    """``events`` has any of OSGL, OPSD, OME2, OME3 and OME4."""
    empty = {"OPSD": (np.empty(0),) * 3}
    hdus = [event_table(name, each, window, clock) for name, each in (empty | events).items()]
    start, stop = np.reshape(good, (-1, 2)).T
    columns = [column("START", "1D", start, "d"), column("STOP", "1D", stop, "d")]
    columns += [clock_column("OBT_START", start, clock), clock_column("OBT_END", stop, clock)]
    save([*hdus, table("SPI.-GNRL-GTI", columns, window)], folder / "spi_oper.fits.gz", level)


def write_housekeeping(folder, window, events, start, stop, live, tracer):
    """A row each second, in which the triggers are the events' hits and 0.6 % more."""
    time = start + np.arange(-1, np.ceil((stop - start) * 86400) + 1) / 86400
    hits = np.zeros((len(time), 19))
    for when, detector, _ in events.values():
        row = np.searchsorted(time, when, side="right") - 1
        np.add.at(hits, (row[:, None], np.reshape(detector, (len(row), -1))), 1)
    triggers = np.diff(np.round(np.cumsum(hits, axis=0) / 0.994), axis=0, prepend=0)
    dead = np.round(1e7 * (1 - np.broadcast_to(live, 19)))
    each_second = np.ones(len(time))
    columns = [column("P__DF__NVTDT__L", "1J", each_second * round(1e7 * (1 - VETO_LIVE)))]
    for n in range(19):
        columns += [
            column(f"P__DF__CAFTS__L{n}", "1J", each_second * tracer),
            column(f"P__DF__CAFNV__L{n}", "1J", triggers[:, n]),
            column(f"P__DF__CAFDT__L{n}", "1J", each_second * dead[n]),
        ]
    hdus = [("SPI.-SCHK-HRW", columns), ("SPI.-SCHK-CNV", [clock_column("OB_TIME", time)])]
    save([table(*hdu, window) for hdu in hdus], folder / "spi_science_hk.fits.gz")


def write_orbit(folder, window, start, stop, axes):
    """``axes`` are SPI's ra_x, dec_x, ra_z and dec_z; the file has the spacecraft's."""
    x, z = SkyCoord(axes[::2], axes[1::2], unit="deg").cartesian.xyz.value.T
    craft = np.linalg.solve(MISALIGNMENT, [x, np.cross(z, x), z])
    ra, dec = np.degrees([np.arctan2(craft[:, 1], craft[:, 0]), np.arcsin(craft[:, 2])])
    time = np.arange(start, stop, 8 / 86400)
    angles = {"RA_SCX": ra[0] % 360, "DEC_SCX": dec[0], "RA_SCZ": ra[2] % 360, "DEC_SCZ": dec[2]}
    columns = [column(name, "1D", np.full(len(time), a), "deg") for name, a in angles.items()]
    hdu = table("INTL-ORBI-SCP", [clock_column("OB_TIME", time), *columns], window)
    hdu.header["ERTFIRST"] = Time(start + 51544, format="mjd", scale="tt").utc.isot[:19]
    save([hdu], folder / "sc_orbit_param.fits.gz")


def write_window(top, window, events, good, axes=(83, 22, 173, 0), live=0.85, tracer=240):
    """The three files, below ``top/scw``; give their folder."""
    folder, span = top / "scw" / window[:4] / f"{window}.001", (np.min(good), np.max(good))
    write_events(folder, window, events, good)
    times = np.concatenate([span, *(each[0] for each in events.values())])
    write_housekeeping(folder, window, events, times.min(), times.max(), live, tracer)
    write_orbit(folder, window, *span, np.array(axes, dtype=float))
    return folder


def random_events(rng, n, start, stop, detectors=range(19), hits=1, energies=(15, 3000)):
    shape = (n, hits) if hits > 1 else n
    chosen = rng.permuted(np.tile(list(detectors), (n, 1)), axis=1)[:, :hits].reshape(shape)
    energy = np.exp(rng.uniform(*np.log(energies), shape)).astype("f4")
    return rng.uniform(start, stop, n), chosen, energy


def write_counts(top, pointings, counts, livetime, edges):
    """Binned counts (N, 19, C) as events, a fifth with a pulse-shape trigger; give the ids."""
    rng, ids = np.random.default_rng(0), []
    for number, row in enumerate(pointings):
        start, stop = row["tstart"], row["tstop"]
        cells = np.repeat(np.arange(counts[number].size), counts[number].ravel().astype(int))
        detector, channel = np.unravel_index(cells, counts[number].shape)
        energy = edges[channel] + np.diff(edges)[channel] * rng.uniform(1e-3, 0.999, len(cells))
        time, shaped = rng.uniform(start, stop, len(cells)), rng.random(len(cells)) < 0.2
        events = {
            name: (time[part], detector[part], energy[part])
            for name, part in (("OSGL", ~shaped), ("OPSD", shaped))
        }
        live = np.where(livetime[number] > 0, livetime[number] / (stop - start) / 86400, VETO_LIVE)
        axes = [row[name] for name in ("ra_x", "dec_x", "ra_z", "dec_z")]
        ids.append(f"{row['revolution']:04d}{number + 1:04d}0010")
        write_window(top, ids[-1], events, [start, stop], axes, live)
    return ids
