"""SPI itself: attitude, mask, detectors and responses."""

from .attitude import Attitude
from .response import Response
from .shadow import ShadowResponse

__all__ = ["Attitude", "Response", "ShadowResponse"]
