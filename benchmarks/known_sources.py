"""Make the built-in catalogue, ``gammapy_spiseg/data/known_sources.csv``.

    python benchmarks/known_sources.py FOLDER

FOLDER holds ``spi_cat_0043.fits`` and ``isgri_cat_bright_0043.fits`` (ISDC's reference catalogue)
and ``BAT_105m_catalog_07jul2019.txt`` (Swift/BAT).
"""

import csv
import re
import sys
from collections import Counter
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from gammapy_spiseg.data.names import name_key
from gammapy_spiseg.io.catalog.formats import read_source_table

OUT = Path(__file__).resolve().parents[1] / "gammapy_spiseg/data/known_sources.csv"
CREDIT = """\
# Hard X-ray sources: ICRS position (deg), photon index, and mean flux in 25-50 keV (mCrab).
# Names and positions: the INTEGRAL reference catalogue, version 43 (ISDC; Ebisawa et al. 2003,
# A&A 411, L59). Those, and fluxes and indices: the Swift/BAT 105-month survey of 2004-2013
# (Oh et al. 2018, ApJS 235, 4). A source without a flux was not seen in that survey.
"""
FAINTEST = 2.5  # mCrab, for sources that only BAT lists
SAME = 0.06  # deg
# Bright transients that neither catalogue has.
LATER = {
    "MAXI J1348-630": (207.05, -63.27),
    "4U 1543-47": (236.78, -47.67),
    "MAXI J1631-479": (247.81, -47.81),
    "Swift J1727.8-1613": (261.93, -16.21),
    "MAXI J1803-298": (270.76, -29.83),
    "EXO 1846-031": (282.32, -3.07),  # 18h49.3m -3d04' in IAU Circular 6096 (Zhang et al.)
}
# The usual name, and the catalogue's.
RENAMED = {
    "V0332+53": "EXO 0331+530",
    "4U 0115+63": "H 0115+634",
    "H 1743-322": "IGR J17464-3213",
    "GS 1826-24": "Ginga 1826-24",
    "IGR J17062-6143": "SWIFT J179616.4-614240",
}
ALIASES = {
    "1A 0535+262": ["A 0535+26", "A 0535+262"],
    "GRO J1719-24": ["GRS 1716-249"],
    "Cyg X-1": ["Cygnus X-1"],
    "Cyg X-3": ["Cygnus X-3"],
    "V404 Cyg": ["V404 Cygni", "GS 2023+338"],
}


def isdc_sources(folder):
    for file in ("spi_cat_0043.fits", "isgri_cat_bright_0043.fits"):
        comments = Table.read(folder / file)["COMMENTS"].filled("")
        for row, text in zip(read_source_table(folder / file), comments, strict=True):
            # The column is cut at 128 characters, perhaps in the middle of a name.
            words = text.strip().split(",")[: -1 if len(text.strip()) > 120 else None]
            names = [word.strip().removeprefix("V* ") for word in words]
            aliases = [name for name in names if re.fullmatch(r"[\w.+-]+( [\w.+-]+){1,2}", name)]
            yield dict(row, flux=None, aliases=aliases)


def bat_sources(folder):
    path = folder / "BAT_105m_catalog_07jul2019.txt"
    table, lines = read_source_table(path), path.read_text().splitlines()[2:]
    slope = 1 - table["index"] + 1e-9
    flux = table["amplitude"] * (0.5**slope - 0.25**slope) / slope
    flux = 1000 * flux / flux[table["name"] == "Crab"][0]
    for row, mcrab, line in zip(table, flux, lines, strict=True):
        cells = [cell.strip() for cell in line.split("|")]
        yield dict(row, flux=mcrab, aliases=[name for name in (cells[1], cells[6]) if name])


def merged(folder):
    later = [
        dict(name=name, ra=ra, dec=dec, index=2.0, flux=None, aliases=[])
        for name, (ra, dec) in LATER.items()
    ]
    sources = []
    bat = sorted(bat_sources(folder), key=lambda source: -source["flux"])
    for new in [*isdc_sources(folder), *later, *bat]:
        if sources:
            known = SkyCoord([s["ra"] for s in sources], [s["dec"] for s in sources], unit="deg")
            distance = SkyCoord(new["ra"], new["dec"], unit="deg").separation(known).deg
            distance[[name_key(s["name"]) == name_key(new["name"]) for s in sources]] = 0
        if sources and distance.min() < SAME:
            old = sources[distance.argmin()]
            if old["flux"] is None and new["flux"] is not None:
                old.update(flux=new["flux"], index=new["index"])
                old["aliases"] += [new["name"], *new["aliases"]]
        elif new["flux"] is None or new["flux"] > FAINTEST:
            sources.append(new)
    return sources


def main():
    sources = merged(Path(sys.argv[1]))
    usual = {old: new for new, old in RENAMED.items()}
    for source in sources:
        names = [usual.get(source["name"], source["name"]), source["name"], *source["aliases"]]
        names += ALIASES.get(source["name"], [])
        names = [" ".join(name.split()).removeprefix("V* ") for name in names]
        source["names"] = {name_key(name): name for name in reversed(names)}
        source["name"] = names[0]
    uses = Counter(key for source in sources for key in source["names"])
    with OUT.open("w", newline="", encoding="utf-8") as stream:
        stream.write(CREDIT)
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(["name", "ra", "dec", "index", "flux", "aliases"])
        for source in sorted(sources, key=lambda source: source["ra"]):
            name, flux = source["name"], source["flux"]
            aliases = [a for key, a in source["names"].items() if uses[key] == 1 and a != name]
            position = [f"{source[angle]:.3f}" for angle in ("ra", "dec")]
            flux = "" if flux is None else np.format_float_positional(flux, 2, False, False, "-")
            writer.writerow(
                [name, *position, f"{source['index']:.2f}", flux, "|".join(sorted(aliases))]
            )
    print(f"{len(sources)} sources in {OUT}")


if __name__ == "__main__":
    main()
