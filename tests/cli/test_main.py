import logging
import subprocess
import sys
import warnings

import numba
import pytest
from click.testing import CliRunner
from helpers.commands import refusal, spiseg

from gammapy_spiseg import __version__
from gammapy_spiseg.cli.main import main
from gammapy_spiseg.workflow.messages import announce_compilation, show_notes


def test_help_and_early_refusals_import_nothing_heavy(tmp_path):
    (tmp_path / "summary.ecsv").touch()
    code = """
import sys
from gammapy_spiseg.cli.main import main
commands = [f"{name} --help" for name in ("", *main.commands)]
for command in [*commands, "demo --out .", "run missing --catalog missing"]:
    try:
        main(command.split())
    except SystemExit:
        pass
print({"gammapy", "astropy", "numpy", "numba", "matplotlib"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "set()"
    assert done.stderr.count("Error: ") == 2


def test_every_flag_has_a_help_text():
    flags = [p for c in main.commands.values() for p in c.params if p.param_type_name == "option"]
    assert [flag.name for flag in flags if not (flag.help or "")[:1].isupper()] == []


def test_version():
    assert __version__ in spiseg("--version").output


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [("rn", "No such command"), ("run", "OBSERVATION"), ("run x --catalogue y", "--catalog")],
)
def test_usage_errors_are_one_line(arguments, expected):
    assert expected in refusal(*arguments.split(), status=2)


def test_errors_of_blocks_are_one_line():
    assert "missing.fits" in refusal("blocks", "missing.fits")


def failing(monkeypatch, error):
    def fail(seed):
        raise error

    monkeypatch.setattr("gammapy_spiseg.datasets.demo.demo_dataset", fail)


def test_a_bug_is_one_line_unless_verbose(monkeypatch):
    failing(monkeypatch, KeyError("oops"))
    assert spiseg("demo", status=1).stderr == (
        "Error: unexpected KeyError: 'oops' (--verbose shows where)\n"
    )
    assert isinstance(CliRunner().invoke(main, ["demo", "-v"]).exception, KeyError)


def test_control_characters_do_not_reach_the_terminal(monkeypatch):
    failing(monkeypatch, ValueError("a\x1b[2J\nb"))
    assert refusal("demo") == "Error: a?[2J b"


def test_ctrl_c_before_the_search_leaves_nothing(monkeypatch, tmp_path):
    failing(monkeypatch, KeyboardInterrupt())
    assert "interrupted" in refusal("demo", status=130)
    assert list(tmp_path.iterdir()) == []


def test_only_our_notes_show_and_each_once(capsys):
    with show_notes(logging.INFO):
        logging.getLogger("gammapy").warning("noise")
        warnings.warn("noise", stacklevel=1)
        for _ in range(2):
            logging.getLogger("gammapy_spiseg.io").warning("dropped one")
        logging.getLogger("gammapy_spiseg.io").info("read two")
    assert tuple(capsys.readouterr()) == ("read two\n", "Warning: dropped one\n")


def test_compiling_is_announced_only_when_it_happens(capsys):
    function = numba.njit(lambda: 1)
    for expected in (1, 0):
        with announce_compilation(print):
            function()
        assert capsys.readouterr().out.count("Compiling") == expected
