"""A scenario with some keys changed, each named by its path."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from dvoc.common.errors import InputError, quoted, suggestion
from dvoc.scenario.checks import located
from dvoc.scenario.files import parse_scenario
from dvoc.scenario.model import Scenario

_PATH = re.compile(r"[\w-]+(\.\w+|\[\d{1,9}\]){0,15}")


def vary(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """A copy with other values, checked as a file is. Raises `InputError`.

    A path is `inv1.eta`, `run.step_s` or `events[0].at_s`; `inverters.eta` is every inverter's.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"{quoted(scenario)} is no Scenario; dvoc.load_scenario makes one")
    tables = {name: getattr(scenario, name) for name in Scenario.model_fields}
    for path, value in changes.items():
        with located(f"{quoted(path)}: "):
            tables = _with(tables, _steps(scenario, path), _plain(value))
    return parse_scenario(tables)


def _steps(scenario: Scenario, path: str) -> list[str | int]:
    if not (isinstance(path, str) and _PATH.fullmatch(path)):
        raise InputError("not a path such as inv1.eta, run.step_s or events[0].at_s")
    first, *rest = re.findall(r"\[?[\w-]+", path)
    steps = [int(x[1:]) if x[0] == "[" else x for x in rest]
    if first in Scenario.model_fields:
        return [first, *steps]
    if first in scenario.places:
        return [*scenario.places[first], *steps]
    if first == "defaults":
        raise InputError("the defaults are merged already; inverters.KEY sets every inverter's")
    hint = suggestion(first, [*scenario.places, *Scenario.model_fields])
    raise InputError(f"no table or part {quoted(first)}{hint}")


def _with(node: Any, steps: list[str | int], value: Any) -> Any:
    """Only the tables on the way are opened and copied."""
    if not steps:
        return value
    step, *rest = steps
    if isinstance(node, tuple | list):
        if not node or (isinstance(step, int) and step >= len(node)):
            raise InputError(f"that list has {len(node)} entr{'y' if len(node) == 1 else 'ies'}")
        if isinstance(step, str):
            return [_with(row, steps, value) for row in node]
        return [*node[:step], _with(node[step], rest, value), *node[step + 1 :]]
    if isinstance(step, int):
        raise InputError(f"there is no list before [{step}]")
    if isinstance(node, BaseModel):
        default = {step: getattr(node, step)} if step in type(node).model_fields else {}
        node = default | _keys(node)
    # A table that is left out, or only switched on, has its defaults.
    table = {} if node is None or node is True else node
    if not isinstance(table, dict):
        raise InputError(f"there is no table before .{step}")
    return table | {step: _with(table.get(step), rest, value)}


def _keys(table: BaseModel) -> dict[str, Any]:
    """As they were given, and an event's type. A profile keeps its file's text."""
    given = {
        field.alias or name: getattr(table, name)
        for name, field in type(table).model_fields.items()
        if name in table.model_fields_set or name == "type"
    }
    return given | (table.model_extra or {})


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays as Python's."""
    return value.tolist() if hasattr(value, "tolist") else value
