"""SPI's counts as a Gammapy dataset, with its background and the step temporal model."""

from .._registration import register
from .background import SPIBackground
from .dataset import SPIDataset
from .temporal import StepTemporalModel

__all__ = ["SPIBackground", "SPIDataset", "StepTemporalModel"]

register(SPIDataset)
register(StepTemporalModel)
