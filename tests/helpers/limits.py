"""Inputs just past each stated limit, which take little room on the disk."""

import gzip

from astropy.io import fits
from helpers.osa import make_observation, write_osa_group

from gammapy_spiseg import SPIDataset, read_catalog, read_lightcurve
from gammapy_spiseg.data.limits import LIMITS
from gammapy_spiseg.io.files.fitsfile import open_fits
from gammapy_spiseg.io.files.yamlfile import read_yaml
from gammapy_spiseg.io.osa.read import read_osa


def headers_only(path, rows, names, name="T", format="D", tables=1):
    """A FITS file whose data are a hole, which takes no room on the disk."""
    header = fits.BinTableHDU.from_columns(
        [fits.Column(n, format) for n in names], name=name
    ).header
    header["NAXIS2"] = rows
    with path.open("wb") as stream:
        stream.write(fits.PrimaryHDU().header.tostring().encode())
        for _ in range(tables):
            stream.write(header.tostring().encode())
            stream.seek(-(-rows * header["NAXIS1"] // 2880) * 2880, 1)
        stream.truncate()
    return path


def repeated(path, head, unit, count):
    """A small gzip file of ``head`` and at least ``count`` times ``unit``."""
    per_member = min(count, 2**20 // len(unit))
    members = gzip.compress(unit * per_member) * -(-count // per_member)
    path.write_bytes(gzip.compress(head) + members)
    return path


def member(file, kind, rows, names, format="D"):
    def make(path, over):
        group = write_osa_group(make_observation(), path)
        headers_only(path / "spi" / file, rows or over, names, kind, format.format(over))
        return lambda: read_osa(group)

    return make


def table(read, names, **options):
    return lambda path, over: lambda: read(headers_only(path, over, names, **options))


def text(read, head, unit):
    def make(path, over):
        repeated(path, head, unit, over // len(unit) + 1 if len(unit) > 100 else over)
        return lambda: read(path)

    return make


def many_names(read, head, row, separator="\n", end=""):
    def make(path, over):
        path.write_text(head + separator.join(map(row.format, range(over))) + end)
        return lambda: read(path)

    return make


def two_large_tables(path, over):
    headers_only(path, over // 2 // 8000 + 1, ["X"], format="1000D", tables=2)
    return lambda: read_lightcurve(path)


def dataset(path, over):
    headers_only(path, over, ["id"], "POINTINGS", "9D")
    with path.open("r+b") as stream:
        stream.write(
            fits.PrimaryHDU(header=fits.Header({"CONTENT": "SPIDataset"}))
            .header.tostring()
            .encode()
        )
    return lambda: SPIDataset.read(path)


FIRST_CARD = b"SIMPLE  =                    T".ljust(80)
CASES = [
    ("exposures", member("pointing.fits", "SPI.-OBS.-PNT", None, ["PTID_SPI"], "9D")),
    ("exposures", dataset),
    ("bands", member("evts_det_spec.fits", "SPI.-OBS.-DSP", 2280, ["COUNTS"], "{}J")),
    ("sources", table(read_catalog, ["RA", "DEC"], format="50D")),
    ("sources", lambda path, over: text(read_catalog, b"", b"A,1.5,2.5\n")(path, 3 * over)),
    ("sources", text(read_catalog, b"fk5;", b"point(1.5,2.5);")),
    ("JSON values", text(read_catalog, b'{"ra": [', b"1,")),
    ("lines of a catalogue", text(read_catalog, b"", b"#" * 40 + b"\n")),
    (
        "source models",
        lambda path, over: text(read_catalog, b"components:\n", b"- {a: 1}\n")(path, 30 * over),
    ),
    ("rows", lambda path, over: lambda: open_fits(headers_only(path, over, ["X"])).__enter__()),
    ("light-curve rows", table(read_lightcurve, ["TIME", "RATE", "ERROR"])),
    ("unpacked bytes", two_large_tables),
    ("bytes of FITS header", text(read_lightcurve, FIRST_CARD, b" " * 2880)),
    ("bytes of text", lambda path, over: lambda: read_lightcurve(hole(path, over))),
    ("lines of a text table", text(read_lightcurve, b"", b"55000 1 1\n")),
    ("bytes of YAML", text(read_yaml, b"", b"#" * 1023 + b"\n")),
    ("levels of YAML nesting", text(read_yaml, b"", b"[")),
    ("YAML aliases", text(read_yaml, b"- &a 1\n", b"- *a\n")),
    ("YAML values", text(read_yaml, b"- &a [" + b"1," * 1000 + b"]\n", b"- *a\n")),
]
# These show their size only once they are unpacked or scanned.
SLOW_CASES = [
    ("bytes of text", text(read_lightcurve, b"", b"1" * 1023 + b"\n")),
    ("YAML values", text(read_yaml, b"", b"- 1\n")),
    ("sources", text(read_catalog, b"name,ra,dec\n", b"A,1.5,2.5\n")),
    ("sources", text(read_catalog, b"fk5\n", b"point(1.5,2.5)\n")),
    (
        "sources",
        many_names(read_catalog, "[", '{{"name": "S{}", "ra": 1.5, "dec": 2.5}}', ",", "]"),
    ),
    ("source models", many_names(read_catalog, "name,ra,dec\n", "S{},1.5,2.5")),
    ("sources", many_names(read_lightcurve, "source,MJD,rate,error\n", "S{},55000.5,1.5,0.5")),
]


def oversized(kind, make, folder):
    """A function that reads an input of this ``kind``."""
    by_aliases = kind == "YAML values" and (kind, make) in CASES
    return make(folder / "input", 6000 if by_aliases else LIMITS[kind] + 1)


def hole(path, size):
    with path.open("wb") as stream:
        stream.truncate(size)
    return path
