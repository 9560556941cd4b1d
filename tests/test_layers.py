"""Imports run downwards only, and every package that we import is declared."""

import ast
import configparser
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "gammapy_spiseg"
LAYERS = ["core", "instrument", "io", "datasets", "estimators", "report", "cli"]
BELOW_ALL = ["_cores", "_registration", "_version"]


def imported(source, package):
    """The full names that a module imports, also in functions and for type checking."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imports_under(folder):
    return [
        (path.name, name.split("."))
        for path in folder.rglob("*.py")
        for name in imported(path.read_bytes(), ".".join(path.relative_to(ROOT).parent.parts))
    ]


def third_party(folder):
    found = {parts[0] for _, parts in imports_under(folder)}
    return found - sys.stdlib_module_names - {PACKAGE.name}


def test_lazy_and_relative_imports_are_seen():
    source = "def f():\n    from ... import cli\n    from ..text import x\n    import a.b"
    assert list(imported(source, "top.io.exports")) == ["top.cli", "top.io.text.x", "a.b"]


def test_every_module_is_in_a_layer():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == {*LAYERS, *BELOW_ALL, "__init__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_downwards(layer):
    allowed = BELOW_ALL + LAYERS[: LAYERS.index(layer) + 1]
    ours = [item for item in imports_under(PACKAGE / layer) if item[1][0] == PACKAGE.name]
    assert ours
    assert [(file, parts) for file, parts in ours if parts[1] not in allowed] == []


def test_the_core_needs_only_arrays():
    assert third_party(PACKAGE / "core") <= {"numpy", "scipy", "numba", "llvmlite"}


def test_every_import_is_declared():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    extras = setup["options.extras_require"]
    text = setup["options"]["install_requires"] + extras["hdf5"] + extras["ray"]
    declared = set(re.findall(r"^\w+", text.replace("pyyaml", "yaml"), re.MULTILINE))
    assert third_party(PACKAGE) == declared


def loaded_after(code, folder):
    code = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_the_core_loads_neither_astropy_nor_gammapy(tmp_path):
    loaded = loaded_after("import gammapy_spiseg.core", tmp_path)
    assert "numba" in loaded
    assert not {"astropy", "gammapy"} & loaded


def test_blocks_runs_without_gammapy(tmp_path):
    rows = [f"{55000 + day},{1 + 9 * (day > 9)},0.1" for day in range(20)]
    (tmp_path / "curve.csv").write_text("\n".join(["mjd,rate,error", *rows]))
    code = "from gammapy_spiseg.cli.main import main\n"
    code += "main(['blocks', 'curve.csv', '--out', 'blocks.ecsv'], standalone_mode=False)"
    assert "gammapy" not in loaded_after(code, tmp_path)
    assert (tmp_path / "blocks.ecsv").exists()
