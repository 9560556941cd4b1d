"""Many exposures of SPI as one Gammapy dataset."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from astropy.table import Table
from gammapy.data import GTI
from gammapy.datasets import Dataset, Datasets
from gammapy.maps import RegionGeom, RegionNDMap
from gammapy.modeling.models import DatasetModels, SkyModel
from gammapy.utils.random import get_random_state
from gammapy.utils.scripts import make_name, make_path

from ..core.counts.model import CountsModel
from ..data.bin_rules import parse_time_bins
from ..data.names import match_name
from ..data.observation import Observation
from ..data.selection import check_option_names, select
from ..data.times import to_time
from ..instrument import Response
from ..io.calibration.read import read_response
from ..io.osa.read import read_osa
from . import plots, summary
from .background import SPIBackground, background_notes, bind
from .bands import Band, nearest_edges, to_kev
from .evaluator import Column, Evaluator
from .exposures import (
    Piece,
    check_alike,
    cut,
    joined_bins,
    joined_piece,
    merged_models,
    rebinned_mask,
)
from .maps import make_geom, make_gti, to_array
from .stock_fit.cache import FitState, Messages
from .stock_fit.likelihood import STAT_TYPE
from .stock_fit.roles import FitHistory, not_replaced, sky_models
from .storage import file_name, is_dataset_file, read_datasets, write_dataset

__all__ = ["SPIDataset"]

PathLike = str | os.PathLike[str]


class SPIDataset(Dataset):
    """SPI's counts in each exposure, detector and channel, with a response and a background.

    Make one with `read`. In Gammapy's own fits, a source of `models` follows its model if it
    has a free parameter, if a fit has moved one, or if it is the only model. The fluxes of all
    other sources and of the background are free in each channel and each of their `time_bins`,
    and are profiled out.

    Parameters
    ----------
    observation : ``Observation``
        The counts and pointings.
    response : path-like or ``Response``, optional
        An OSA calibration tree or PySPI's file. Default is the built-in shadow model.
    models : `~gammapy.modeling.models.Models`, optional
        Sky models, each with a spatial model.
    neighbours : `~gammapy.modeling.models.Models`, optional
        The field's other sources: see `neighbours`.
    background : `SPIBackground`, optional
        Default is a pattern fitted for each detector epoch.
    name : str, optional
        Unique among the datasets of a fit.
    mask_fit : `~gammapy.maps.Map` or `~numpy.ndarray`, optional
        False for the data to leave out: see `mask_fit`.
    """

    tag = "SPIDataset"

    def __init__(
        self,
        observation: Observation,
        *,
        response: Response | PathLike | None = None,
        models: Any = None,
        neighbours: Any = None,
        background: SPIBackground | None = None,
        name: str | None = None,
        mask_fit: Any = None,
    ) -> None:
        if not isinstance(observation, Observation):
            raise TypeError("SPIDataset takes an Observation; to open a file, use SPIDataset.read")
        # Its own name, then those of the datasets it was made from, whose models apply to it too.
        self._names: tuple[str, ...] = (make_name(name),)
        self._evaluator = Evaluator(observation, read_response(response))
        self.response.check(observation.ijd, observation.detectors)
        self._fit = FitState(FitHistory([]), Messages())
        self._piece: Piece | None = None
        self.stat_type = STAT_TYPE
        self.meta_table = Table({"TELESCOP": ["INTEGRAL"], "INSTRUME": ["SPI"]})
        self.models, self.neighbours, self.time_bins = models, neighbours, None
        self.background, self.mask_fit = background, mask_fit

    # Files

    @classmethod
    def read(
        cls,
        path: PathLike | Sequence[PathLike],
        *,
        channel_edges: Any = None,
        energy_edges: Any = None,
        response: Response | PathLike | None = None,
        background: SPIBackground | None = None,
        name: str | None = None,
        **selection: Any,
    ) -> SPIDataset:
        """Read an OSA observation group, or a file that `write` made.

        Parameters
        ----------
        path : path-like, or a list of them
            A group file, its folder, a folder of loose members, or a written dataset. Several
            are joined in time order.
        channel_edges : `~astropy.units.Quantity`, optional
            The channels' edges, for OSA files that lack them. Plain numbers are keV.
        energy_edges : `~astropy.units.Quantity`, optional
            Sum the channels into these bands.
        response, background, name : optional
            As for the class. They replace those stored in a written dataset.
        **selection
            As for `select`.
        """
        check_option_names(selection)
        given = [path] if isinstance(path, str | os.PathLike) else list(path)
        paths = [make_path(each) for each in given]
        channels = None if channel_edges is None else to_kev(channel_edges)
        if any(map(is_dataset_file, paths)):
            dataset = read_datasets(cls, paths, channels, response, background is None)
            dataset = dataset if energy_edges is None else dataset.resample_energy(energy_edges)
            dataset = dataset.select(**selection) if selection else dataset
            dataset._names = (name or dataset.name, *dataset._names[1:])
            dataset.background = background or dataset.background
            return dataset
        # The cuts come first: the response need only hold for what is left.
        data = read_osa(paths, channel_edges=channels)
        data = data if energy_edges is None else data.rebin(to_kev(energy_edges))
        data = select(data, **selection) if selection else data
        return cls(data, response=response, background=background, name=name)

    def write(self, filename: PathLike, overwrite: bool = False, checksum: bool = False) -> None:
        """Write a FITS file with all but the `models`, which Gammapy keeps in YAML.

        Parameters
        ----------
        filename : path-like
        overwrite : bool, optional
            Replace an existing file. Default is False.
        checksum : bool, optional
            Add checksums to the headers. Default is False.
        """
        write_dataset(self, make_path(filename), overwrite, checksum)

    def to_dict(self) -> dict[str, Any]:
        """The entry that `~gammapy.datasets.Datasets.write` puts in its YAML file."""
        return {"name": self.name, "type": self.tag, "filename": file_name(self.name)}

    @classmethod
    def from_dict(
        cls, data: Mapping[str, Any], lazy: bool = False, cache: bool = True
    ) -> SPIDataset:
        """Read the dataset of an entry in a YAML file; it is always loaded at once."""
        return cls.read(data["filename"], name=data["name"])

    # What the dataset holds

    @property
    def name(self) -> str:
        """The dataset's name."""
        return self._names[0]

    @property
    def observation(self) -> Observation:
        """The counts and pointings as plain arrays."""
        return self._evaluator.observation

    @property
    def response(self) -> Response:
        """The instrument's response; its ``description`` says which."""
        return self._evaluator.response

    @property
    def pointings(self) -> Table:
        """The exposures in use: id, revolution, start and stop (IJD), and SPI's axes (deg)."""
        return self.observation.pointings.copy()

    @property
    def dropped(self) -> Table:
        """The pointings left out, with the reason."""
        return self.observation.dropped.copy()

    @property
    def notes(self) -> list[str]:
        """What was dropped or assumed on the way, a sentence each."""
        return [*self.observation.notes, *background_notes(self.background, self.observation)]

    @property
    def background(self) -> SPIBackground:
        """How the background is modelled (`SPIBackground`)."""
        return self._background

    @background.setter
    def background(self, background: SPIBackground | None) -> None:
        self._background = bind(background, self.observation)
        self._fit = self._fit.emptied()

    @property
    def models(self) -> DatasetModels:
        """The sky models that apply to this dataset, or None."""
        return self._models

    @models.setter
    def models(self, models: Any) -> None:
        self._models = sky_models(models, self._names)
        self._fit = FitState(FitHistory(self._models or ()), self._fit.messages)

    @property
    def neighbours(self) -> DatasetModels:
        """The field's sources, usually a whole catalogue, or None.

        Their fluxes are always profiled out, and they add no parameter to a fit. One with the
        name or the position of a source in `models` gives way to it.
        """
        return self._neighbours

    @neighbours.setter
    def neighbours(self, models: Any) -> None:
        self._neighbours = sky_models(models)

    @property
    def time_bins(self) -> Mapping[str, Any]:
        """For source names and ``"background"``, when the profiled flux may change.

        Assign a `FieldResult`, or a dict of ``"constant"``, ``"exposure"``, a duration, a list
        of change points, or time intervals. A source without an entry is constant, or follows
        the shape of its temporal model. The background is free in each exposure, or in each
        revolution if its level follows a tracer or a model.
        """
        bins = self._time_bins.items()
        return MappingProxyType({k: v if isinstance(v, str) else to_time(v) for k, v in bins})

    @time_bins.setter
    def time_bins(self, bins: Any) -> None:
        self._time_bins = parse_time_bins(bins, self.observation)
        self._fit = self._fit.emptied()

    @property
    def sources(self) -> list[SkyModel]:
        """The `models`, then the `neighbours` that none of them replaces."""
        models = list(self.models or ())
        return models + not_replaced(self.neighbours or (), models)

    @property
    def sources_in_view(self) -> list[SkyModel]:
        """Those of the `sources` that some exposure sees."""
        return [source for source in self.sources if self._evaluator.in_view(source)]

    # Maps

    @cached_property
    def _geom(self) -> RegionGeom:
        return make_geom(self.observation)

    def _map(self, values: np.ndarray, writeable: bool = True) -> RegionNDMap:
        view = values[..., None, None]
        view.flags.writeable = writeable
        return RegionNDMap(self._geom, view)

    @property
    def data_shape(self) -> tuple[int, ...]:
        """(exposure, detector, channel, 1, 1)."""
        return (*self.observation.counts.shape, 1, 1)

    @cached_property
    def gti(self) -> GTI:
        """The exposures' good time intervals, in TT."""
        return make_gti(self.observation, self._piece.bounds if self._piece else (-np.inf, np.inf))

    @property
    def counts(self) -> RegionNDMap:
        """The counts, as a map of `data_shape`. To change them, assign a new map."""
        return self._map(self.observation.counts, writeable=False)

    @counts.setter
    def counts(self, counts: Any) -> None:
        self._replace(counts=to_array(counts, self.data_shape[:3], "counts")[..., 0, 0])

    @property
    def mask_safe(self) -> RegionNDMap:
        """False for dead detectors and unusable counts. Assigning a mask drops more for good."""
        return self._map(self.observation.valid, writeable=False)

    @mask_safe.setter
    def mask_safe(self, mask: Any) -> None:
        kept = to_array(mask, self.data_shape[:3], "mask_safe")[..., 0, 0].astype(bool)
        self._replace(valid=self.observation.valid & kept)

    @property
    def mask_fit(self) -> RegionNDMap | None:
        """False for the data to leave out of fits, or None.

        Assign a map, such as ``dataset.counts.geom.energy_mask(...)``, or an array that
        broadcasts to (exposure, detector, channel).
        """
        return None if self._mask_fit is None else self._map(self._mask_fit)

    @mask_fit.setter
    def mask_fit(self, mask: Any) -> None:
        if mask is not None:
            mask = to_array(mask, self.data_shape[:3], "mask_fit")[..., 0, 0].astype(bool)
        self._mask_fit = mask

    @property
    def mask(self) -> RegionNDMap:
        """The data in use: both masks together."""
        return self._map(self._mask, writeable=False)

    @property
    def _mask(self) -> np.ndarray:
        valid = self.observation.valid
        return valid if self._mask_fit is None else valid & self._mask_fit

    def _replace(self, **arrays: np.ndarray) -> None:
        self._evaluator = self._evaluator.on_channels(replace(self.observation, **arrays))  # type: ignore[arg-type]
        self._fit = self._fit.emptied()

    # Predictions

    def npred(self) -> RegionNDMap:
        """Predicted counts, with all that is profiled at its best; zero outside the `mask`."""
        return self._map(self._fit.likelihood(self).npred())

    def npred_background(self) -> RegionNDMap:
        """The part of `npred` that is profiled: the background and the sources not fitted."""
        likelihood = self._fit.likelihood(self)
        return self._map(likelihood.npred() - likelihood.signal() * self._mask)

    def npred_signal(self, model_names: Sequence[str] | None = None) -> RegionNDMap:
        """The counts that the named `models`, by default all, predict as they stand."""
        models = {model.name: model for model in self.models or ()}
        names = [model_names] if isinstance(model_names, str) else model_names
        chosen = models if names is None else [match_name(name, models) for name in names]
        return self._map(self._evaluator.total_counts(models[name] for name in chosen))

    def fake(self, random_state: Any = "random-seed") -> None:
        """Replace the counts by a Poisson draw.

        All `models` are simulated as they stand; the background and the `neighbours` as fitted
        to the present counts. Data outside the `mask` stay as they are.

        Parameters
        ----------
        random_state : int, str or `~numpy.random.RandomState`, optional
            As for `~gammapy.utils.random.get_random_state`.
        """
        models = [model for model in self.models or () if self._evaluator.in_view(model)]
        counts = get_random_state(random_state).poisson(
            self._fit.likelihood(self, models).expected()
        )
        self._replace(counts=np.where(self._mask, counts, self.observation.counts))

    def _to_asimov_dataset(self) -> Self:
        asimov = self._derive()
        asimov._replace(counts=self._fit.likelihood(self).expected())
        return asimov

    def counts_model(self, energy_min: Any, energy_max: Any) -> CountsModel:
        """One band as plain arrays, with a column for each of the `sources_in_view`.

        A column holds the counts for one photon/cm2/s in the band, under the shape of that
        source's spectrum. The background is that of one count/s in each detector.
        """
        return self._band(energy_min, energy_max).counts_model(
            self.sources_in_view, self.background
        )

    def direction_columns(
        self, directions: np.ndarray, energy_min: Any, energy_max: Any
    ) -> Iterator[Column]:
        """Columns as in `counts_model` for trial points, given as unit vectors of shape (n, 3)."""
        return self._band(energy_min, energy_max).direction_columns(np.atleast_2d(directions))

    def _band(self, energy_min: Any, energy_max: Any) -> Band:
        return Band(
            self._evaluator, self._mask, float(to_kev(energy_min)), float(to_kev(energy_max))
        )

    # New datasets from this one. They share its model objects.

    def _derive(self, evaluator: Evaluator | None = None, name: str | None = None) -> Self:
        new = copy.copy(self)
        new._fit, new.mask_fit = self._fit.emptied(), self._mask_fit if evaluator is None else None
        if name not in (None, self.name):
            new._names = (str(name), *self._names)
        if evaluator is not None:
            new._evaluator = evaluator
            for cached in ("_geom", "gti"):
                new.__dict__.pop(cached, None)
        return new

    def copy(self, name: str | None = None) -> Self:
        """A deep copy with a new name and, as everywhere in Gammapy, without `models`."""
        new = self._derive()
        new._names, new.models = (make_name(name),), None
        return copy.deepcopy(new)

    def select(self, *, name: str | None = None, **selection: Any) -> Self:
        """A dataset of some of the pointings or detectors; `dropped` says why the others went.

        Parameters
        ----------
        name : str, optional
            Default is this dataset's.
        **selection
            Any of ``time_min``, ``time_max``, ``revolutions``, ``include``, ``exclude``,
            ``detectors``, ``region``, ``orbit_margins`` and ``max_background``.
        """
        check_option_names(selection)
        old, kept = self.observation, select(self.observation, **selection)
        new = self._derive(Evaluator(kept, self.response), name)
        new._piece = None
        if self._mask_fit is not None:
            rows = np.isin(old.pointings["tstart"], kept.pointings["tstart"])
            new.mask_fit = self._mask_fit[rows][:, np.isin(old.detectors, kept.detectors)]
        return new

    def resample_energy(self, energy_edges: Any, *, name: str | None = None) -> Self:
        """A dataset with the channels summed into bands, whose edges must be channel edges."""
        edges, old = to_kev(energy_edges), self.observation
        new = self._derive(self._evaluator.on_channels(old.rebin(edges)), name)
        if self._mask_fit is not None:
            new.mask_fit = rebinned_mask(self._mask_fit, old, edges)
        if self._piece is not None:
            new._piece = self._piece.rebin(edges)
        return new

    def slice_by_energy(
        self, energy_min: Any = None, energy_max: Any = None, name: str | None = None
    ) -> Self:
        """A dataset of the channels between the edges nearest to these, with a new name."""
        edges = nearest_edges(self.observation.energy_edges, energy_min, energy_max)
        if len(edges) < 2:
            raise ValueError(f"dataset {self.name!r}: no channel in {energy_min} to {energy_max}")
        return self.resample_energy(edges, name=make_name(name))

    def to_image(self, name: str | None = None) -> Self:
        """A dataset of one band, from the first channel in the `mask` to the last."""
        channels = np.flatnonzero(self._mask.any(axis=(0, 1)))
        span = [channels[0], channels[-1] + 1] if channels.size else [0, -1]
        return self.resample_energy(self.observation.energy_edges[span], name=name)

    def split_by_time(self, time_intervals: Any) -> Datasets:
        """One dataset for each interval, for `~gammapy.estimators.LightCurveEstimator`.

        Each piece still fits the background's pattern and the other sources to all the data, so
        even one exposure gives a flux with its true error. The pieces therefore share
        information: fit each alone, or `join` several first.

        Parameters
        ----------
        time_intervals : intervals, `~astropy.units.Quantity` or "exposure"
            Pairs of times, edges, a GTI, a light curve (for its bins) or a duration. An exposure
            goes to the interval that holds its middle. Intervals without one give no dataset.
        """
        whole, mask, rows = self._evaluator, self._mask, np.arange(len(self.observation))
        if self._piece is not None:
            (whole, mask), rows = (
                self._piece.with_own_data(self.observation, mask),
                self._piece.rows,
            )
        pieces = []
        for index, (own, piece) in enumerate(cut(whole, mask.copy(), rows, time_intervals)):
            pieces.append(self._derive(Evaluator(own, self.response), f"{self.name}-{index}"))
            pieces[-1]._piece = piece
            pieces[-1].mask_fit = None if self._mask_fit is None else mask[piece.rows]
        if not pieces:
            raise ValueError(f"dataset {self.name!r}: no exposure lies in the time intervals")
        return Datasets(pieces)

    @classmethod
    def join(cls, datasets: Sequence[SPIDataset], *, name: str | None = None) -> SPIDataset:
        """One dataset of the exposures of several, with the sources of them all.

        They must have the same response and background settings. Data outside a `mask_fit`
        are dropped.
        """
        parts = list(datasets)
        first = check_alike(parts, SPIDataset)
        observation = Observation.join([replace(p.observation, valid=p._mask) for p in parts])
        new = first._derive(Evaluator(observation, first.response))
        new._names = tuple(
            dict.fromkeys([name or first.name, *(n for p in parts for n in p._names)])
        )
        new._piece = joined_piece([part._piece for part in parts], observation)
        new._time_bins = joined_bins([part._time_bins for part in parts])
        new.background = first.background
        for kind in ("models", "neighbours"):
            if given := [getattr(p, kind) for p in parts if getattr(p, kind) is not None]:
                setattr(new, kind, merged_models(given))
        return new

    def stack(self, other: SPIDataset, nan_to_num: bool = True) -> None:
        """`join` another dataset to this one, in place. Pointings are never summed."""
        self.__dict__ = self.join([self, other]).__dict__

    def to_masked(self, name: str | None = None, nan_to_num: bool = True) -> SPIDataset:
        """A dataset without the data outside the `mask_fit`."""
        return self.join([self], name=name)

    # Summaries

    def info_dict(self) -> dict[str, Any]:
        """Totals within the `mask`, for `~gammapy.datasets.Datasets.info_table`."""
        return summary.info_dict(self)

    def __str__(self) -> str:
        return summary.describe(self)

    def peek(self, figsize: tuple[float, float] = (11, 7)) -> Any:
        """Plot rates against exposure and energy, and both kinds of residuals; give the figure."""
        return plots.peek(self, figsize)

    def plot_residuals(self, ax: Any = None, **kwargs: Any) -> Any:
        """Show the residuals of each exposure and detector, in sigmas; options go to ``imshow``."""
        return plots.plot_residuals(self, ax, **kwargs)

    def plot_residuals_spectral(self, ax: Any = None, **kwargs: Any) -> Any:
        """Plot how much more flux than the fitted models each channel asks for, as a fraction.

        The errors include all that is profiled. Options go to ``errorbar``.
        """
        return plots.plot_residuals_spectral(self, ax, **kwargs)
