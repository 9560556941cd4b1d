"""Source catalogues as Gammapy models."""

from __future__ import annotations

import logging
import os
import pickle
import re
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.modeling.models import Models, PointSpatialModel, PowerLawSpectralModel, SkyModel

from ...data.known_sources import known_source
from ...data.limits import LIMITS, check_limit
from ...data.names import closest_names, match_name
from ..files.fitsfile import is_fits
from ..files.paths import expand
from ..files.text import read_text
from ..files.yamlfile import read_yaml
from .builtin import BuiltinModels, builtin_table
from .collection import collect, models_from_dict
from .columns import DEFAULT_AMPLITUDE, DEFAULT_INDEX, REFERENCE, parse_position, source_table
from .formats import read_source_table
from .shapes import mark_as_default

__all__ = ["default_spectrum", "find_source", "point_source", "read_catalog"]

log = logging.getLogger(__name__)

_DNDE = u.Unit("cm-2 s-1 keV-1")
_SAME_POSITION = 0.05 * u.deg  # rows of one name within 3 arcmin are one source, listed twice


def read_catalog(
    path: str | os.PathLike[str] | Table | None = None,
    *,
    near: SkyCoord | None = None,
    radius: u.Quantity | str = "35 deg",
    keep: Iterable[str] = (),
) -> Models:
    """Read a list of sources.

    Parameters
    ----------
    path : path-like or `~astropy.table.Table`, optional
        The ISDC reference catalogue, a source list of OSA or spimodfit, the Swift/BAT catalogue,
        a table of name, RA and Dec (text, CSV, ECSV, VOTable or FITS), a ds9 region file, or
        Gammapy models in YAML. The format is found from the content. Default is the built-in
        catalogue; a dataset that is given it leaves out the sources too faint for its data.
    near : `~astropy.coordinates.SkyCoord`, optional
        Leave out the sources farther than ``radius`` from all these positions, usually the
        pointings. Only those kept cost the time of a model. YAML is always read whole.
    radius : `~astropy.units.Quantity`, optional
        Default is 35 deg, beyond the reach of any response.
    keep : list of str, optional
        Names to keep wherever they are, along with the names most like them. A dataset keeps
        these sources of the built-in catalogue however faint they are.

    Returns
    -------
    `~gammapy.modeling.models.Models`
        Point sources with all parameters frozen; YAML models as they were written. Each has a
        power law: the catalogue's, with the index held between 1 and 4, or else index 2.
        That default and the built-in catalogue's indices give way to the data's: see
        :doc:`/spectra`.
    """
    keep = [keep] if isinstance(keep, str) else list(keep)
    if path is None:
        where, table = "the built-in catalogue", builtin_table()
    elif isinstance(path, Table):
        where, table = "the table of sources", source_table(path, "the table of sources")
    else:
        where, file = str(path), expand(path)
        if _is_yaml(file):
            return _read_models(file)
        table = read_source_table(file)
    positions = SkyCoord(table["ra"], table["dec"], unit="deg")
    named = {source.name for name in keep if (source := known_source(name))}
    if near is not None:
        wanted = positions.match_to_catalog_sky(near.icrs.reshape(-1))[1] <= u.Quantity(radius)
        for name in [*keep, *named]:
            wanted |= np.isin(table["name"], closest_names(name, table["name"].tolist()))
        if path is not None:
            log.info(f"{where}: kept {wanted.sum()} of {len(table)} sources, near the pointings")
        table, positions = table[wanted], positions[wanted]
    table = table[_first_of_each_name(table["name"].tolist(), positions, where)]
    if len(table) > LIMITS["source models"]:
        where += " (choose a part of the sky with near=)"
    check_limit("source models", len(table), where)
    stated = table.meta.get("stated", ())
    sources = (
        _point_source(str(name), ra, dec, index, amplitude, name in stated)
        for name, ra, dec, index, amplitude in table.iterrows()
    )
    models = collect(BuiltinModels if path is None else Models, sources)
    if path is None:
        models.optional = frozenset(models.names) - named
    return models


def default_spectrum() -> PowerLawSpectralModel:
    """The spectrum of a source that has none: a frozen power law of index 2, about 10 mCrab."""
    return _point_source("default", 0, 0).spectral_model


def point_source(name: str, position: SkyCoord | str) -> SkyModel:
    """A source to add to a catalogue, such as a new transient.

    Parameters
    ----------
    name : str
    position : `~astropy.coordinates.SkyCoord` or str
        A text is RA and Dec, as in "83.63 22.01" or "05:34:32 +22:00:52".

    Returns
    -------
    `~gammapy.modeling.models.SkyModel`
        With a power law of index 2, and all parameters frozen.
    """
    if not str(name).strip():
        raise ValueError("a source needs a name")
    icrs = _one_position(position)
    return _point_source(str(name).strip(), icrs.ra.deg, icrs.dec.deg)


def find_source(
    models: Iterable[SkyModel], source: str | SkyCoord, *, radius: u.Quantity | str = "0.5 deg"
) -> SkyModel:
    """Pick a source by its name, whatever the case and spacing, or by its position.

    Parameters
    ----------
    models : `~gammapy.modeling.models.Models`
    source : str or `~astropy.coordinates.SkyCoord`
        A name, or an alias that the built-in catalogue knows; or a position, which may be a text as
        for `point_source`.
    radius : `~astropy.units.Quantity`, optional
        The nearest source must be this close to the position. Default is 0.5 deg.

    Raises
    ------
    ValueError
        If there is no such source; the message gives the closest names, or the nearest source.
    """
    named = {model.name: model for model in models}
    if isinstance(source, str):
        try:
            return named[match_name(source, named)]
        except ValueError as unknown:
            if known := known_source(source):
                same = [model for name, model in named.items() if known_source(name) == known]
                if len(same) == 1:
                    return same[0]
            try:
                source = _one_position(source)
            except ValueError:
                raise unknown from None
    position = _one_position(source)
    placed = [model for model in named.values() if getattr(model, "position", None) is not None]
    nothing = f"no source within {u.Quantity(radius):g} of RA, Dec {position.to_string()}"
    if not placed:
        raise ValueError(nothing)
    icrs = [model.position.icrs for model in placed]
    others = SkyCoord([p.ra.deg for p in icrs], [p.dec.deg for p in icrs], unit="deg")
    distance = position.separation(others)
    nearest = int(distance.argmin())
    found = f"{placed[nearest].name!r}, {distance[nearest].deg:.2f} deg away"
    if distance[nearest] > u.Quantity(radius):
        raise ValueError(f"{nothing}; the nearest is {found}")
    log.info(f"the source at RA, Dec {position.to_string()} is {found}")
    return placed[nearest]


def _one_position(position: SkyCoord | str) -> SkyCoord:
    if isinstance(position, str):
        return SkyCoord(*parse_position(position), unit="deg")
    if not isinstance(position, SkyCoord) or position.size != 1:
        raise ValueError("a source's position must be one SkyCoord, or a text with RA and Dec")
    return position.icrs.reshape(())


@cache
def _template() -> bytes:
    """A frozen point source, pickled: Gammapy's constructors take ten times as long as loading."""
    amplitude, reference = DEFAULT_AMPLITUDE * _DNDE, REFERENCE * u.keV
    model = SkyModel(PowerLawSpectralModel(amplitude=amplitude, reference=reference), name="new")
    # Set afterwards: the constructor would spend 7 ms evaluating it on a map, to check its unit.
    model.spatial_model = PointSpatialModel(frame="icrs")
    model.freeze()
    return pickle.dumps(model)


def _point_source(
    name: str,
    ra: float,
    dec: float,
    index: float = DEFAULT_INDEX,
    amplitude: float = DEFAULT_AMPLITUDE,
    stated: bool = False,
) -> SkyModel:
    model = pickle.loads(_template())
    model._name, place, spectrum = name, model.spatial_model, model.spectral_model
    place.lon_0.value, place.lat_0.value = float(ra), float(dec)
    spectrum.index.value, spectrum.amplitude.value = float(index), float(amplitude)
    if not stated:
        mark_as_default(spectrum)
    return model


def _first_of_each_name(names: Sequence[str], positions: SkyCoord, where: str) -> list[int]:
    first: dict[str, int] = {}
    for row, name in enumerate(names):
        if first.setdefault(name, row) != row:
            apart = positions[row].separation(positions[first[name]])
            if apart > _SAME_POSITION:
                raise ValueError(
                    f"{where}: two sources {apart.deg:.2f} deg apart are both named {name!r}; "
                    "rename one"
                )
            log.warning(f"{where}: {name!r} is listed twice; kept the first")
    return list(first.values())


def _is_yaml(path: Path) -> bool:
    if is_fits(path):
        return False
    if {".yaml", ".yml"} & {suffix.lower() for suffix in path.suffixes[-2:]}:
        return True
    text = read_text(path, line_limit="lines of a catalogue")
    return bool(re.search(r"^components:", text, re.MULTILINE))


def _read_models(path: Path) -> Models:
    data = read_yaml(path, items="source models")
    components = data.get("components") if isinstance(data, dict) else None
    if not components or not isinstance(components, list):
        raise ValueError(f"{path}: not a file of Gammapy models, it has no list of 'components'")
    try:
        return models_from_dict(data, path.parent)
    except (KeyError, TypeError, ValueError, AttributeError, NameError, OSError) as error:
        cause = " ".join(str(error).split())[:200]
        if isinstance(error, KeyError) and " " not in cause:
            cause = f"a model lacks {cause}"
        raise ValueError(f"{path}: Gammapy cannot read these models: {cause}") from error
