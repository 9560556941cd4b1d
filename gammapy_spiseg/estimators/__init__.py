"""Light curves of SPI's sources, with time bins found from the data."""

from .lightcurve import LightCurveSegmentationEstimator
from .results.band import BandResult
from .results.field import FieldResult

__all__ = ["BandResult", "FieldResult", "LightCurveSegmentationEstimator"]
