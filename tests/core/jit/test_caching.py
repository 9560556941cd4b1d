import re
import runpy
import sys
from pathlib import Path
from types import ModuleType

import numba.core.caching
import pytest

from gammapy_spiseg.core._jit import caching


def twice(x):
    return 2 * x


@pytest.fixture
def project(monkeypatch, tmp_path):
    """A stand-in for the core with a callee in it, and its caller in another folder."""
    for name, text in [("core/part/callee", "return 1"), ("other/caller", "return callee() + x")]:
        path = tmp_path / f"{name}.py"
        path.parent.mkdir(parents=True)
        head = "def callee():" if "callee" in name else "def caller(x):"
        path.write_text(f"@cached_njit()\n{head}\n    {text}\n")
    monkeypatch.setattr(caching, "_CORE", tmp_path / "core")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setitem(sys.modules, "stand_in", ModuleType("stand_in"))
    return tmp_path


def call(project, x=10):
    """As a new process would: the caller's result, and whether its code came from the cache."""
    caching._stamp.cache_clear()
    names = {"cached_njit": caching.cached_njit}
    for name in ("core/part/callee.py", "other/caller.py"):
        names = runpy.run_path(str(project / name), names, "stand_in")
    return names["caller"](x), bool(names["caller"].stats.cache_hits)


def entries(project):
    return sorted((project / "other").rglob("*.nb?"))


def test_each_signature_is_compiled_once(project):
    results = [call(project, x) for x in (10, 0.5, 10, 0.5)]
    assert results == [(11, False), (1.5, False), (11, True), (1.5, True)]


def test_the_folder_for_the_cache_can_be_chosen(project, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(project / "chosen"))
    assert [call(project), call(project)] == [(11, False), (11, True)]
    assert not entries(project)


@pytest.mark.parametrize(
    ("file", "old", "new"), [("core/part/callee", "1", "2"), ("other/caller", "+ x", "+ x + 1")]
)
def test_a_changed_source_renews_the_caller_and_leaves_no_old_entry(project, file, old, new):
    call(project)
    path = project / f"{file}.py"
    path.write_text("\n" + path.read_text().replace(old, new))
    assert [call(project), call(project)] == [(12, False), (12, True)]
    assert len(entries(project)) == 1


def test_numbas_own_entries_go_even_if_garbled_but_another_pythons_stay(project):
    folder = project / "other/__pycache__"
    folder.mkdir()
    for name in (f"{caching._PYTHON}.nbi", f"{caching._PYTHON}.1.nbc", "py27.1.nbc"):
        (folder / f"caller.caller-1.{name}").write_bytes(b"garbled")
    assert call(project) == (11, False)
    assert [".py27." in path.name for path in entries(project)] == [True, False]


@pytest.mark.parametrize(
    "damage",
    [
        lambda old: b"",
        lambda old: old[: len(old) // 2],
        lambda old: old[:999] + bytes([old[999] ^ 1]) + old[1000:],
    ],
    ids=["empty", "cut", "one bit"],
)
def test_a_damaged_entry_is_rebuilt(project, damage):
    call(project)
    (path,) = entries(project)
    path.write_bytes(damage(path.read_bytes()))
    assert [call(project), call(project)] == [(11, False), (11, True)]


def test_code_runs_on_a_full_disk(project, monkeypatch, caplog):
    def refuse(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(caching.os, "replace", refuse)
    caching._warn_once.cache_clear()
    assert call(project) == (11, False)
    assert not entries(project)
    assert "cannot be saved" in caplog.text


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
