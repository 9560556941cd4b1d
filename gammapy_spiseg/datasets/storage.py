"""The FITS file of a dataset: its observation, and all that the user has set but the models."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits
from gammapy.maps import Map
from gammapy.modeling.models import Model, SkyModel, TemplateSpatialModel

from ..data.limits import check_limit
from ..data.names import file_stems
from ..data.observation import Observation
from ..io.calibration.read import response_from_dict
from ..io.files.atomic import atomic_write
from ..io.files.fitsfile import is_fits, open_bytes, open_fits
from ..io.osa.read import read_osa
from .background import PatternTable, SPIBackground
from .evaluator import Evaluator
from .exposures import Piece

if TYPE_CHECKING:
    from .dataset import SPIDataset

__all__ = ["file_name", "is_dataset_file", "read_datasets", "write_dataset"]

_CONTENT = "SPIDataset"


def file_name(name: str) -> str:
    """A safe file name for a dataset, different for each dataset name."""
    (stem,) = file_stems([name])
    if stem != name:
        stem += "-" + hashlib.sha256(name.encode()).hexdigest()[:8]
    return f"{stem}.fits"


def is_dataset_file(path: str | os.PathLike[str]) -> bool:
    """Whether `write_dataset` made this file."""
    if not (Path(path).is_file() and is_fits(path)):
        return False
    with open_bytes(path) as stream:
        return f"CONTENT = '{_CONTENT}'".encode() in stream.read(2880)


def write_dataset(dataset: SPIDataset, path: Path, overwrite: bool, checksum: bool) -> None:
    """Write the file. A piece is stored with all the data that its likelihood rests on."""
    data, mask, piece = dataset.observation, dataset._mask, dataset._piece
    settings: dict[str, Any] = {
        "names": dataset._names,
        "response": dataset.response.to_dict(),
        "background": _background_to_dict(dataset.background),
        "time_bins": dataset._time_bins,
        "has_mask_fit": dataset.mask_fit is not None,
    }
    if piece is not None:
        whole, mask = piece.with_own_data(data, mask)
        data = whole.observation
        settings["piece"] = {
            key: getattr(piece, key) for key in ("rows", "bounds", "cuts", "family")
        }
    hdus = data.to_hdulist()
    hdus[0].header.update(CONTENT=_CONTENT, TELESCOP="INTEGRAL", INSTRUME="SPI")
    if dataset.neighbours is not None:
        settings["neighbours"] = [_source_to_dict(source, hdus) for source in dataset.neighbours]
    text = json.dumps(settings, default=lambda array: array.tolist())
    hdus.append(fits.ImageHDU(mask.astype(np.uint8), name="MASK"))
    hdus.append(fits.ImageHDU(np.frombuffer(text.encode(), np.uint8), name="SETTINGS"))
    with atomic_write(path, overwrite) as scratch:
        hdus.writeto(scratch, checksum=checksum)


def read_datasets(
    cls: type[SPIDataset],
    paths: list[Path],
    channel_edges: np.ndarray | None,
    response: Any,
    keep_background: bool,
) -> SPIDataset:
    """Join written datasets and any OSA groups, which take the first one's settings."""
    own = [path for path in paths if is_dataset_file(path)]
    parts = [_read_dataset(cls, path, response) for path in own]
    if not keep_background:
        for part in parts:
            part.background = None
    if groups := [path for path in paths if path not in own]:
        data = read_osa(groups, channel_edges=channel_edges)
        parts.append(cls(data, response=parts[0].response, background=parts[0].background))
    return parts[0] if len(parts) == 1 else cls.join(parts)


def _read_dataset(cls: type[SPIDataset], path: Path, response: Any) -> SPIDataset:
    """Read the file, with its own response unless another is given."""
    with open_fits(path) as hdus:
        data = Observation.from_hdulist(hdus, where=path)
        try:
            settings = json.loads(hdus["SETTINGS"].data.tobytes())
            mask = hdus["MASK"].data.astype(bool).reshape(data.counts.shape)
            names = tuple(map(str, settings["names"]))
            background = _background_from_dict(settings["background"])
            neighbours = settings.get("neighbours")
            if neighbours is not None:
                check_limit("sources", len(neighbours), "neighbours")
                neighbours = [_source_from_dict(source, hdus) for source in neighbours]
            bins = {
                name: value if value == "exposure" else np.sort(np.array(value, dtype=float))
                for name, value in settings["time_bins"].items()
            }
            stored_response, has_mask = dict(settings["response"]), settings["has_mask_fit"]
            place = settings.get("piece")
            if place is not None:
                place.update({key: np.array(place[key]) for key in ("rows", "bounds", "cuts")})
            own = data if place is None else data.take(place["rows"])
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
            cause = " ".join(str(error).split())
            raise ValueError(f"{path}: damaged SPI dataset file ({cause})") from error
    response = response_from_dict(stored_response) if response is None else response
    if not own.origin:
        own = replace(own, origin=(str(path),))
    dataset = cls(own, response=response, background=background, neighbours=neighbours)
    dataset._names, dataset._time_bins = names, bins
    if place is not None:
        dataset._piece = Piece(Evaluator(data, dataset.response), mask, **place)
        mask = mask[place["rows"]]
    dataset.mask_fit = mask if has_mask else None
    return dataset


def _background_to_dict(background: SPIBackground) -> dict[str, Any]:
    pattern = background.pattern
    return {
        "pattern": pattern if isinstance(pattern, str) else pattern._asdict(),
        "level": background.level,
    }


def _background_from_dict(data: dict[str, Any]) -> SPIBackground:
    pattern = data["pattern"]
    if not isinstance(pattern, str):
        arrays: Any = {key: None if v is None else np.array(v) for key, v in pattern.items()}
        pattern = PatternTable(**arrays)
    return SPIBackground(pattern=pattern, level=data["level"])


def _source_to_dict(source: SkyModel, hdus: fits.HDUList) -> dict[str, Any]:
    """Gammapy's description of a source; a template's map goes into ``hdus``."""
    data = source.to_dict()
    if isinstance(source.spatial_model, TemplateSpatialModel):
        data["template"] = f"TEMPLATE{len(hdus)}"
        hdus.extend(source.spatial_model.map.to_hdulist(hdu=data["template"])[1:])
    return data


def _source_from_dict(data: dict[str, Any], hdus: fits.HDUList) -> SkyModel:
    if "template" not in data:
        return SkyModel.from_dict(data)
    # The map was stored as the model holds it: normalised already, if it was to be.
    spatial = TemplateSpatialModel(
        Map.from_hdulist(hdus, hdu=data["template"]),
        normalize=False,
        filename=data["spatial"].get("filename") or data["template"],
    )
    for parameter in data["spatial"]["parameters"]:
        spatial.parameters[parameter["name"]].value = parameter["value"]
    parts = {
        f"{kind}_model": Model.from_dict({kind: data[kind]})
        for kind in ("spectral", "temporal")
        if kind in data
    }
    return SkyModel(spatial_model=spatial, name=data["name"], **parts)
