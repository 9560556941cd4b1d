"""The public surface is what the manual's API page lists, and it does not change by accident.

``python tests/test_public_api.py`` prints it in the form of ``data/public_api.txt``.
"""

import dataclasses
import inspect
import re
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import click

from gammapy_spiseg.cli.main import main
from gammapy_spiseg.core.options import Constraints, SearchOptions
from gammapy_spiseg.core.search.segmentation import find_bins
from gammapy_spiseg.data.selection import select

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ["gammapy_spiseg", "gammapy_spiseg.core", "gammapy_spiseg.instrument"]
SEGMENT_ORDER = "background false_alarm effort min_length starts fixed forced width memory n_jobs"
DIRECTIVE = re.compile(
    r"\.\. (currentmodule|auto\w+):: ([\w.]+)(\(\))?\n(?: +:members:(.*?)\n\n)?", re.S
)


def documented():
    """Each entry of the API page: its full name, whether users call it, and its members."""
    page = (ROOT / "docs/api.rst").read_text(encoding="utf-8")
    for kind, name, no_arguments, members in DIRECTIVE.findall(page):
        if kind == "currentmodule":
            module = name
        else:
            full = name if "." in name else f"{module}.{name}"
            yield full, not no_arguments, re.findall(r"\w+", members)


def signature(function):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(bare))


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY}


def surface():
    for name, called, members in documented():
        thing = resolve_name(name)
        yield name + (signature(thing) if called else "")
        if dataclasses.is_dataclass(thing):
            yield from (f"    {f.name}" for f in dataclasses.fields(thing) if f.name[0] != "_")
        for member in members:
            value = getattr(thing, member)
            yield f"    {member}{signature(value) if callable(value) else ''}"
    declared = keywords(find_bins) | vars(SearchOptions()) | vars(Constraints())
    for name in ("method", "cost", "penalty"):  # these are in the signature of segment
        del declared[name]
    searching = {name: declared[name] for name in SEGMENT_ORDER.split()} | declared
    for owner, options in [("segment", searching), ("SPIDataset.select", keywords(select))]:
        yield f"options of {owner}"
        yield from (f"    {name}={default!r}" for name, default in options.items())
    for name, command in sorted(main.commands.items()):
        yield f"spiseg {name}"
        for param in command.params:
            is_flag = isinstance(param, click.Option)
            yield "    " + (" ".join(param.opts + param.secondary_opts) if is_flag else "ARGUMENT")


def test_the_surface_is_the_recorded_one():
    recorded = (ROOT / "tests/data/public_api.txt").read_text(encoding="utf-8")
    assert list(surface()) == recorded.splitlines()


def test_the_page_lists_what_the_packages_export():
    exported = {
        f"{package}.{name}" for package in PACKAGES for name in import_module(package).__all__
    }
    listed = {name for name, *_ in documented() if name.rpartition(".")[0] in PACKAGES}
    assert listed == exported - {"gammapy_spiseg.__version__"}


def test_examples_import_only_public_names():
    used = {
        f"{module}.{name}"
        for page in [ROOT / "README.md", *ROOT.glob("docs/*.rst")]
        for module, names in re.findall(
            r"from (gammapy_spiseg\S*) import ([\w, ]+)", page.read_text(encoding="utf-8")
        )
        for name in re.findall(r"\w+", names)
    }
    assert used
    assert used - {name for name, *_ in documented()} == set()


if __name__ == "__main__":
    print(*surface(), sep="\n")
