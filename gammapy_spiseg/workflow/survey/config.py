"""A survey's configuration file: reading it into tasks, and writing its template."""

from __future__ import annotations

import json
import logging
import os
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pydantic import Field, field_validator

from ...data.names import file_stems
from ...io.files.atomic import atomic_write
from ...io.files.paths import expand
from ...io.files.yamlfile import read_yaml
from ..output import VERSION
from ..settings import SECTIONS, Settings, Strict, validated

log = logging.getLogger(__name__)

_HEAD = f"""\
# A survey for `spiseg survey`. Paths start from the folder of this file.
spiseg_version: {VERSION}
out: survey            # the folder of the results
# workers: 4           # local processes; the default is one for each core
# ray: 127.0.0.1:6379  # or a running Ray cluster, whose nodes all see the same files

# Each field needs a name and its data, and may set any key of `settings` for itself.
fields:
  - name: Crab
    observation: crab/og_spi.fits
  # - name: Galactic centre
  #   observation: [rev0052, rev0053]
  #   effort: 2

# The settings of all fields: the flags of `spiseg run`, with _ for -.
# A flag that may be repeated takes a list, and NAME=VALUE may be written {{NAME: VALUE}}.
settings:
  catalog: spi_cat_0043.fits
  energy: [[25, 50], [50, 100]]  # keV; each band of each field is one task
"""
# Workers fill the cores, so each has one thread, and a band to itself.
_SURVEY_DEFAULTS = {"shared_bins": False, "n_jobs": 1}


class Config(Strict):
    """The top level of the file."""

    spiseg_version: int = VERSION
    out: Path = Path("survey")
    workers: int | None = Field(None, ge=1)
    ray: str | None = None
    settings: dict[str, object] | None = None
    fields: list[dict[str, object]] = Field(min_length=1)

    @field_validator("ray")
    @classmethod
    def _is_address(cls, address: str | None) -> str | None:
        found = re.fullmatch(r"auto|(?:ray://)?[^\s/]+:(\d+)", address or "auto")
        if not found or int(found[1] or 0) > 65535:
            raise ValueError(f"{address!r} is not a cluster's address; give HOST:PORT, or auto")
        return address


@dataclass(frozen=True)
class Task:
    """One field in one band, or in all bands if they share bins."""

    field: str
    band: str
    folder: Path
    settings: Settings
    fingerprint: str = ""

    def __str__(self) -> str:
        return f"{self.field}, {self.band}"


def read_config(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    ray: str | None = None,
) -> tuple[Config, list[Task]]:
    """Check the whole file, and list its tasks. The other arguments replace its keys."""
    overrides: dict[str, object] = {}
    if workers is not None or ray is not None:
        # Both keys go, or the file's cluster would take precedence over the workers asked for.
        overrides.update(workers=workers, ray=ray)
    if out is not None:
        overrides["out"] = os.path.abspath(expand(out))
    data = read_yaml(path)
    # Workers may start in another folder.
    home = Path(os.path.abspath(path)).parent
    try:
        if isinstance(data, dict):
            if isinstance(version := data.get("spiseg_version"), int) and version > VERSION:
                raise ValueError("it is for a newer gammapy_spiseg; upgrade the package")
            data = data | overrides
        config = validated(Config, data)
        config = config.model_copy(update={"out": home / expand(config.out)})
        return config, list(_tasks(config, home))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _tasks(config: Config, home: Path) -> Iterator[Task]:
    names = [_name(field, number) for number, field in enumerate(config.fields, 1)]
    if len(set(names)) < len(names):
        raise ValueError(f"two fields are named {max(names, key=names.count)!r}")
    for name, stem, field in zip(names, file_stems(names), config.fields, strict=True):
        given = _SURVEY_DEFAULTS | (config.settings or {}) | field
        del given["name"]
        try:
            settings = validated(Settings, given, folder=home)
        except ValueError as error:
            raise ValueError(f"field {name!r}: {error}") from None
        folder = config.out / "fields" / stem
        labels = [f"{low:g}-{high:g} keV" for low, high in settings.energy]
        if settings.shared_bins or not labels:
            yield Task(name, ", ".join(labels) or "default band", folder / "all", settings)
            continue
        if len(set(labels)) < len(labels):
            raise ValueError(f"field {name!r}: an energy band is given twice")
        for band, label in zip(settings.energy, labels, strict=True):
            own = settings.model_copy(update={"energy": [band]})
            yield Task(name, label, folder / label.replace(" ", ""), own)


def _name(field: dict[str, object], number: int) -> str:
    name = field.get("name")
    if isinstance(name, bool) or not isinstance(name, str | int) or not str(name).strip():
        raise ValueError(f"field number {number} needs a name, in quotes if it is not plain text")
    return str(name)


def write_template(path: Path) -> None:
    """Write `template` to a new file."""
    if path.exists():
        raise FileExistsError(f"{path}: already exists; choose another name for the template")
    with atomic_write(path) as scratch:
        scratch.write_text(template(), encoding="utf-8")
    log.info("Wrote %s. Name your fields and your catalogue in it.", path)


def template() -> str:
    """A configuration with every setting explained, and commented out at its default."""
    lines = [_HEAD.rstrip()]
    for section in SECTIONS:
        lines.append(f"\n  ## {section.__doc__}")
        for key, field in section.model_fields.items():
            if key not in ("catalog", "energy"):
                lines += [f"  ## {line}" for line in textwrap.wrap(str(field.description), 90)]
                lines.append(f"  # {key}: {json.dumps(_SURVEY_DEFAULTS.get(key, field.default))}")
    return "\n".join(lines) + "\n"
