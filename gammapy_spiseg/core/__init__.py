"""Solver and searches on plain arrays: no units, no astropy, no Gammapy."""

from .linear.design import Design
from .linear.edits import edit_chi2
from .linear.problem import Problem
from .linear.solver import Solution, solve
from .search.segmentation import Segmentation, segment

__all__ = ["Design", "Problem", "Segmentation", "Solution", "edit_chi2", "segment", "solve"]
