import re
from pathlib import Path

import numba.core.caching

from gammapy_spiseg.core._jit import caching


def twice(x):
    return 2 * x


def test_the_cache_is_used_where_there_is_a_place(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert caching.cached_njit()(twice)(2) == 4
    assert list(tmp_path.rglob("*.nbi"))


def test_code_runs_where_nothing_can_be_written(monkeypatch, caplog):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    caching._warn_once.cache_clear()
    first, second = (caching.cached_njit(nogil=True)(twice) for _ in range(2))
    assert first(2) == 4
    assert second.targetoptions["nogil"]
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1


def test_nothing_is_compiled_another_way():
    package = Path(caching.__file__).parents[2]
    users = [
        path.name for path in package.rglob("*.py") if re.search(r"\bn?jit\b", path.read_text())
    ]
    assert users == ["caching.py"]
