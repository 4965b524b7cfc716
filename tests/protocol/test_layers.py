"""Imports follow the table in docs/architecture.md, and what must start fast stays light."""

import re
import subprocess
import sys
from collections import defaultdict
from functools import cache
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.protocol.imports import ROOT, imported_by, imports, modules

SOCKETS = {"socket", "asyncio", "aiomqtt", "aiohttp", "paho"}


@cache
def rows():
    """Each folder of the table with the number of its row, from the top."""
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    section = page.partition("## The repository")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall("`(.*?)`", cell)}


def folder_of(module):
    path = modules()[module].relative_to(ROOT).as_posix()
    return next((folder for folder in rows() if path.startswith(folder)), path)


def own_imports():
    """Each pair of a module and one of ours that it imports."""
    return [(x, other) for x, others in imports().items() for other in others & modules().keys()]


def cycle_in(pairs):
    graph = defaultdict(set)
    for importer, imported in pairs:
        graph[imported].add(importer)
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return " imports ".join(error.args[1])
    return None


def test_the_table_has_every_folder_and_no_other():
    assert set(map(folder_of, modules())) == rows().keys()


def test_imports_point_downwards():
    upwards = [
        f"{module} imports {other}"
        for module, other in own_imports()
        if folder_of(module) != folder_of(other)
        and rows()[folder_of(other)] <= rows()[folder_of(module)]
    ]
    assert not upwards


def test_no_files_import_each_other():
    assert cycle_in(own_imports()) is None


def test_no_folders_side_by_side_import_each_other():
    pairs = set()
    for pair in own_imports():
        own, other = (modules()[module].relative_to(ROOT).parent.parts for module in pair)
        for depth in range(1, 1 + min(len(own), len(other))):
            if own[:depth] != other[:depth]:
                pairs.add(("/".join(own[:depth]), "/".join(other[:depth])))
                break
    assert cycle_in(pairs) is None


def test_the_library_has_no_sockets():
    for module, others in imports().items():
        if rows()[folder_of(module)] >= rows()["dvoc/__init__.py"]:
            assert not SOCKETS & {other.partition(".")[0] for other in others}, module


@pytest.mark.parametrize(
    ("folder", "banned"),
    [("dvoc/plant/", "dvoc.scenario.model"), ("dvoc/network/", "dvoc.scenario")],
)
def test_the_physics_never_sees_the_scenario(folder, banned):
    """Nor through another module."""
    waiting = [module for module in modules() if folder_of(module) == folder]
    reached = set(waiting)
    while waiting:
        module = waiting.pop()
        for other in imports()[module] & modules().keys() - reached:
            assert not f"{other}.".startswith(f"{banned}."), f"{module} imports {other}"
            reached.add(other)
            waiting.append(other)


def test_hidden_imports_and_their_cycles_are_seen():
    source = "if TYPE_CHECKING:\n  import a, b\ndef f():\n  from dvoc import models, Model"
    assert imported_by(source) == {"a", "b", "dvoc.models", "dvoc"}
    assert "a imports b" in cycle_in([("a", "b"), ("b", "c"), ("c", "a")])


@pytest.mark.parametrize("module", ["agents.inverter", "dvoc_testbed.live.client"])
def test_an_inverter_and_a_command_start_light(module):
    code = f"import sys, dvoc_testbed.cli.app, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "scipy", "matplotlib", "aiohttp", "amqtt"} & set(loaded)
