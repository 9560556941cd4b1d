"""A generator's numbers for compiled code that makes no array.

These are the numbers that its own methods give. Those first count a reference to it, which takes
longer than the draw.
"""

from __future__ import annotations

import numpy as np
from numba.np.random.distributions import random_standard_normal
from numba.np.random.generator_core import next_double

from .._jit.kernels import compiled_inline

__all__ = ["normal", "uniform"]


@compiled_inline
def uniform(rng: np.random.Generator) -> float:
    """``rng.random()``."""
    return next_double(rng.bit_generator)


@compiled_inline
def normal(rng: np.random.Generator) -> float:
    """``rng.standard_normal()``."""
    return random_standard_normal(rng.bit_generator)
