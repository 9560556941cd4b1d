"""INTEGRAL/SPI light curves in Gammapy, with time bins found from the data."""
