import gc
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import numba.core.caching
import pytest
from numba.core import event

from gammapy_spiseg._interrupts import Interruption
from gammapy_spiseg.core._jit import caching


def twice(x):
    return 2 * x


SOURCES = {
    "core/part/constants": "ONE = 1",
    "core/part/callee": "from . import constants\n{jit}def callee():\n    return constants.ONE",
    "core/part/unrelated": "ONE = 1",
    "other/caller": "from ..core.part.callee import (\n    callee,\n)\n"
    "{jit}def caller(x):\n    return callee() + x",
}


@pytest.fixture
def project(monkeypatch, tmp_path):
    """A stand-in for the package, with a callee, and its caller in another folder."""
    jit = f"from {caching.__name__} import cached_njit\n@cached_njit()\n"
    for name, text in SOURCES.items():
        path = tmp_path / "stand_in" / f"{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text.format(jit=jit))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return tmp_path / "stand_in"


def call(project, x=10):
    """As a new process would: the caller's result, and whether its code came from the cache."""
    caching._stamp.cache_clear()
    caching._source.cache_clear()
    for name in [name for name in sys.modules if name.startswith(project.name)]:
        del sys.modules[name]
    caller = import_module(f"{project.name}.other.caller").caller
    return caller(x), bool(caller.stats.cache_hits)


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
    ("file", "old", "new"),
    [
        ("core/part/constants", "1", "2"),
        ("core/part/callee", ".ONE", ".ONE + 1"),
        ("other/caller", "+ x", "+ x + 1"),
    ],
)
def test_a_changed_source_renews_the_caller_and_leaves_no_old_entry(project, file, old, new):
    call(project)
    path = project / f"{file}.py"
    path.write_text("\n" + path.read_text().replace(old, new))
    assert [call(project), call(project)] == [(12, False), (12, True)]
    assert len(entries(project)) == 1


def test_a_module_that_is_not_imported_renews_nothing(project):
    call(project)
    (project / "core/part/unrelated.py").write_text("ONE = 2")
    assert call(project) == (11, True)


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


def test_no_module_imports_the_package_in_a_form_that_the_stamp_misses():
    absolute = re.compile(r"^ *(from|import) gammapy_spiseg", re.MULTILINE)
    package = Path(caching.__file__).parents[2]
    assert not [path for path in package.rglob("*.py") if absolute.search(path.read_text())]


def test_a_callee_gets_no_machine_code_until_python_calls_it(project):
    assert call(project) == (11, False)
    assert not list((project / "core").rglob("*.nbc"))
    assert sys.modules["stand_in.core.part.callee"].callee() == 1
    assert len(list((project / "core").rglob("*.nbc"))) == 1


@pytest.fixture
def busy(project):
    """The caller's entry, taken away, while another process seems to be compiling it."""
    call(project)
    (path,) = entries(project)
    content = path.read_bytes()
    path.unlink()
    with ExitStack() as other:
        other.enter_context(sys.modules["stand_in.other.caller"].caller._entries.turn(print))

        def finish(_):
            path.write_bytes(content)
            other.close()

        yield finish


@pytest.mark.skipif(sys.platform == "win32", reason="no locks")
class TestAnotherProcessIsCompiling:
    def test_its_code_is_waited_for(self, project, busy, monkeypatch):
        monkeypatch.setattr(caching.time, "sleep", busy)
        assert call(project) == (11, True)
        assert not list(project.rglob("*.lock"))

    def test_a_stopped_one_is_not_waited_for_forever(self, project, busy, monkeypatch):
        monkeypatch.setattr(caching, "_PATIENCE_SECONDS", 0.1)
        assert call(project) == (11, False)

    def test_ctrl_c_in_the_main_thread_ends_the_wait(self, project, busy, monkeypatch):
        monkeypatch.setattr(caching.time, "sleep", lambda _: press())
        with pytest.raises(KeyboardInterrupt):
            call(project)


def press():
    with Interruption():
        raise KeyboardInterrupt


def test_ctrl_c_in_the_main_thread_stops_another_that_compiles(project):
    class Press(event.Listener):
        on_start = on_end = staticmethod(lambda _: press())

    with event.install_listener("numba:compile", Press()), ThreadPoolExecutor(1) as pool:
        assert isinstance(pool.submit(call, project).exception(), KeyboardInterrupt)
    assert gc.isenabled()
    assert call(project) == (11, False)
