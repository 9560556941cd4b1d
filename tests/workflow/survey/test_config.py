import re
from pathlib import Path

import pytest
from helpers.commands import refusal, spiseg

from gammapy_spiseg.workflow.settings import Settings
from gammapy_spiseg.workflow.survey.config import read_config

GOOD = "settings: {catalog: cat}\nfields:\n- {name: A, observation: obs}\n"


@pytest.fixture(autouse=True)
def _inputs(_in_empty_folder):
    Path("crab").mkdir()
    for name in ("cat", "obs", "crab/og_spi.fits", "spi_cat_0043.fits"):
        Path(name).touch()


def tasks_of(text):
    Path("s.yaml").write_text(text, encoding="utf-8")
    return read_config(Path("s.yaml"))[1]


def test_the_template_is_valid_and_lists_every_setting_at_its_default():
    spiseg("survey", "t.yaml", "--template")
    text = Path("t.yaml").read_text()
    head, settings = text.split("\nsettings:")
    spelt_out = re.sub(r"(?m)^  # ", "  ", settings)
    tasks, same = tasks_of(text), tasks_of(f"{head}\nsettings:{spelt_out}")
    assert list(map(str, tasks)) == ["Crab, 25-50 keV", "Crab, 50-100 keV"]
    assert same[0].settings.model_fields_set == set(Settings.model_fields)
    assert dict(same[0].settings) == dict(tasks[0].settings)
    assert "already exists" in refusal("survey", "t.yaml", "--template")


def test_paths_start_from_the_file_and_a_field_overrides_the_settings(tmp_path):
    Path("crab/s.yaml").write_text(
        "settings: {catalog: ../cat, effort: 2, energy: [[25, 50], [50, 80]]}\nfields:\n"
        "- {name: A, observation: og_spi.fits}\n"
        "- {name: B, observation: og_spi.fits, effort: 0, shared_bins: true}\n"
    )
    config, tasks = read_config(Path("crab/s.yaml"))
    assert config.out == tmp_path / "crab/survey"
    assert tasks[0].settings.observation == [tmp_path / "crab/og_spi.fits"]
    assert [(t.settings.effort, len(t.settings.energy)) for t in tasks] == [(2, 1), (2, 1), (0, 2)]


def test_leading_zeros_are_not_octal():
    (task,) = tasks_of(GOOD.replace("cat}", "cat, revolutions: [0044], exclude: [00440002]}"))
    assert (int(task.settings.revolutions), int(task.settings.exclude[0])) == (44, 440002)


def test_hostile_field_names_get_their_own_folders_inside_the_survey(tmp_path):
    names = ["../x", "..", "/tmp/x", "a b", "a/b", "A_B", "\u661f", "\u6708", "<script>"]
    fields = "".join(f"- {{name: '{name}', observation: obs}}\n" for name in names)
    folders = [
        t.folder.resolve() for t in tasks_of(f"settings: {{catalog: cat}}\nfields:\n{fields}")
    ]
    assert {folder.parent.parent for folder in folders} == {tmp_path / "survey/fields"}
    assert len({str(folder).lower() for folder in folders}) == len(names)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "key: value"),
        ("fields: [", "not valid YAML"),
        ("fields: []", "fields: "),
        (GOOD.replace("fields", "feilds"), "feilds: unknown key; did you mean fields?"),
        (GOOD + "spiseg_version: 2\nnovelty: 1", "newer"),
        (GOOD + "workers: 0", "workers: "),
        (GOOD + "ray: local", "HOST:PORT"),
        (GOOD + "- {observation: obs}", "field number 2 needs a name"),
        (GOOD + "- {name: A, observation: obs}", "two fields are named 'A'"),
        (GOOD + "- {name: B}", "field 'B': observation: is required"),
        (GOOD + "- {name: B, observation: gone}", "gone: no such file"),
        (GOOD + "- {name: B, observation: obs, penalti: 3}", "did you mean penalty?"),
        (GOOD + "- {name: B, observation: obs, penalty: -3}", "field 'B': penalty"),
        (GOOD + "- {name: B, observation: obs, energy: [25, 50, 80]}", "field 'B': energy"),
        (GOOD + "- {name: B, observation: obs, energy: [[2, 5], [2, 5]]}", "given twice"),
        (GOOD + "- {name: B, observation: obs, energy: [50, 25]}", "must rise"),
        (GOOD + "- {name: B, observation: obs, revolutions: 4-x}", "field 'B': revolutions"),
        (GOOD + "- {name: B, observation: obs, time_min: soon}", "field 'B': time_min"),
        (GOOD + "- {name: B, observation: obs, add_source: {X: 3}}", "not a position"),
        (GOOD + "x: " + "[" * 100 + "]" * 100, "limit"),
    ],
)
def test_a_bad_file_is_refused_before_any_work(text, expected):
    Path("s.yaml").write_text(text)
    line = refusal("survey", "s.yaml")
    assert "s.yaml" in line and expected in line
    assert not Path("survey").exists()
