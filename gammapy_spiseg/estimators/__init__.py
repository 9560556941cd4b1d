"""Light curves of SPI's sources, with time bins found from the data."""

from .band import BandResult
from .lightcurve import LightCurveSegmentationEstimator
from .result import FieldResult

__all__ = ["BandResult", "FieldResult", "LightCurveSegmentationEstimator"]
