"""Binned SPI data, as the mission's analysis software (OSA) writes them."""
