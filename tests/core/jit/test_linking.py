import numba
import numpy as np
import pytest
from numba.core.errors import TypingError
from numba.core.target_extension import CPU, jit_registry

from gammapy_spiseg.core._jit.kernels import _OPTIONS, compiled


@pytest.mark.parametrize("options", [{}, _OPTIONS | {"_nrt": True, "no_cfunc_wrapper": True}])
def test_other_code_can_use_the_numpy_functions_that_were_compiled_for_ours(options):
    def total(n):
        return max(np.full((n, 1, 2, 1, 1), 3, np.int16).sum(), np.int64(7))

    assert compiled(total)(4) == numba.njit(**options)(total)(4) == 24


def test_numbas_decorator_is_back_also_after_a_failure():
    with pytest.raises(TypingError):
        compiled(lambda n: np.zeros(n).no_such_attribute)(1)
    assert jit_registry[CPU] is numba.jit
