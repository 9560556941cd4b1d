"""Sources that the catalogue lacks, through the command and a survey."""

from pathlib import Path

import numpy as np
import yaml
from astropy.table import Table
from helpers.commands import SOURCES, refusal, spiseg, write_catalog, write_field


def test_a_survey_lists_and_adds_unlisted_sources(tmp_path, monkeypatch):
    # Drawing would take most of the time.
    monkeypatch.setattr("gammapy_spiseg.report.html.image_uri", lambda figure: "")
    monkeypatch.chdir(tmp_path)
    inputs = write_field(tmp_path, n=25)
    write_catalog(tmp_path / "part.csv", {"Steady X-1": SOURCES["Steady X-1"]})
    fields = [
        {"name": "lacking", "catalog": "part.csv"},
        {"name": "blind", "catalog": "none", "transients": "add"},
        # As YAML reads the word off.
        {"name": "unsearched", "catalog": "part.csv", "transients": False},
    ]
    settings = {"observation": "obs", "effort": 0}
    Path("survey.yaml").write_text(yaml.safe_dump({"fields": fields, "settings": settings}))
    spiseg("survey", "survey.yaml", "--workers", 1)
    found, catalog = (Table.read(f"survey/{name}.ecsv") for name in ("transients", "catalog"))
    assert sorted(found["field"]) == ["blind", "blind", "lacking"]
    (flarer,) = found[found["field"] == "lacking"]
    assert np.hypot(flarer["ra"] - 70, flarer["dec"] + 25) < 0.15
    assert flarer["name"] in Path("survey/index.html").read_text(encoding="utf-8")
    report = Path("survey", flarer["report"]).read_text(encoding="utf-8")
    assert flarer["name"] in report and "The catalogue lacks" in report
    added = catalog[catalog["field"] == "blind"]
    assert set(added["name"]) == set(found[found["field"] == "blind"]["name"])
    assert all("found" in flags for flags in added["flags"])
    assert not list(Path("survey/fields/unsearched").rglob("transients.*"))
    flags = "--catalog", "none", "--transients", "off"
    assert "--add-source" in refusal("run", inputs.group, *flags)
