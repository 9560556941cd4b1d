"""SPI itself: attitude, mask, detectors and responses."""

from .attitude import Attitude, unit_vector
from .response import Response
from .shadow import ShadowResponse

__all__ = ["Attitude", "Response", "ShadowResponse", "unit_vector"]
