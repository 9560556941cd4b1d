"""Reading users' YAML within limits on its size, nesting and aliases."""

from __future__ import annotations

import os
import re
from typing import Any

import yaml

from ...data.limits import check_limit
from .text import read_text

__all__ = ["read_yaml"]

_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_SafeLoader):
    """The safe loader, refusing a repeated key where PyYAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_number(self, node: yaml.ScalarNode) -> str | float:
        """Keep 0044 and 12:30:05 as text; YAML 1.1 reads them in base 8 and base 60."""
        if re.fullmatch(r"[-+]?0[\d_]+|.*:.*", node.value):
            return node.value
        return _SafeLoader.yaml_constructors[node.tag](self, node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_number)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_number)


def read_yaml(path: str | os.PathLike[str], *, items: str = "YAML values") -> Any:
    """The plain data in a YAML file; None if it is empty.

    ``items`` names the limit on the number of mappings in the lists at its top level.

    Raises
    ------
    FileNotFoundError, ValueError
        In one line that names the file, the line and the cause.
    """
    text = read_text(path, limit="bytes of YAML")
    try:
        _check_size(text, path, items)
        return yaml.load(text, Loader=_Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path}{line}: not valid YAML: {error.problem}") from error
    except (yaml.YAMLError, ValueError) as error:
        if str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from error


def _check_size(text: str, path: object, items: str) -> None:
    """Count the values and the depth that the text has once aliases are expanded."""
    anchors: dict[str, tuple[int, int]] = {}  # values and depth of each finished anchor
    open_nodes: list[tuple[str | None, int]] = []  # anchor, and the values before the node
    heights = [0]  # depth reached below each open node
    values = aliases = mappings = 0
    for event in yaml.parse(text, Loader=_Loader):
        depth = 0
        if isinstance(event, yaml.CollectionStartEvent):
            mappings += len(open_nodes) == 2 and isinstance(event, yaml.MappingStartEvent)
            check_limit(items, mappings, path)
            open_nodes.append((event.anchor, values))
            heights.append(0)
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_nodes.pop()
            depth = heights.pop() + 1
            if anchor:
                anchors[anchor] = (values - before, depth)
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in open_nodes):
                raise ValueError(f"{path}: the YAML alias *{event.anchor} contains itself")
            size, depth = anchors.get(str(event.anchor), (1, 0))
            values += size
            aliases += 1
            check_limit("YAML aliases", aliases, path)
        else:
            values += 1
        heights[-1] = max(heights[-1], depth)
        check_limit("levels of YAML nesting", len(open_nodes) + depth, path)
        check_limit("YAML values", values, path)
