"""Solver and searches on plain arrays: no units, no astropy, no Gammapy."""
