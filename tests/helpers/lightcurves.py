"""Small light curves for tests."""

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time


def make_curve(rate, error=1.0, start=None, width=1.0, **meta):
    """A table as read_lightcurve returns it; by default a row a day from MJD 55000."""
    rate = np.asarray(rate, dtype=float)
    start = 55000.0 + np.arange(len(rate)) if start is None else np.asarray(start, dtype=float)
    times = [Time(mjd, format="mjd", scale="tt") for mjd in (start, start + width)]
    columns = [*times, rate, np.broadcast_to(error, rate.shape).astype(float)]
    return Table(columns, names=["time_min", "time_max", "rate", "rate_err"], meta=meta)


def as_array(curve):
    """Rows of start (MJD), stop, rate and error."""
    times = [curve[name].tt.mjd for name in ("time_min", "time_max")]
    return np.column_stack([*times, curve["rate"].value, curve["rate_err"].value])


def table_hdu(columns, units=None, **keywords):
    hdu = fits.table_to_hdu(Table(columns))
    for name, unit in (units or {}).items():
        hdu.columns[name].unit = unit
    hdu.header.update(keywords)
    return hdu


def write_hdus(path, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path
