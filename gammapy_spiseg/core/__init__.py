"""Solver and searches on plain arrays: no units, no astropy, no Gammapy."""

from .design import Design
from .edits import edit_chi2
from .problem import Problem
from .segmentation import Segmentation, segment
from .solver import Solution, solve

__all__ = ["Design", "Problem", "Segmentation", "Solution", "edit_chi2", "segment", "solve"]
