import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from gammapy_spiseg.core.linear.blas import serial_blas


def blas_threads():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


def test_the_users_threads_come_back_also_after_an_error():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with pytest.raises(ZeroDivisionError), serial_blas():
            with serial_blas():
                pass
            inside = blas_threads()
            raise ZeroDivisionError
        assert inside == [1] * len(before) and blas_threads() == before
