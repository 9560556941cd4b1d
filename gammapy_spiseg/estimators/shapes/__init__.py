"""Spectral shapes from the data: fluxes in a few channels, a fit to them, and its errors."""
