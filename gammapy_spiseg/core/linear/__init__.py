"""Least squares on given time bins, and the exact cost of editing them."""
