"""Counts as Poisson data: their weights, the detector pattern, and response errors."""
