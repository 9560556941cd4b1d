"""Solver and searches on plain arrays: no units, no astropy, no Gammapy."""

from .design import Design
from .problem import Problem
from .solver import Solution, solve

__all__ = ["Design", "Problem", "Solution", "solve"]
