"""Binned SPI data, as the mission's analysis software (OSA) writes them."""

from .read import osa_files, read_osa

__all__ = ["osa_files", "read_osa"]
