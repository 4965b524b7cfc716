"""Imports point only downwards, and what must start fast imports nothing heavy."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ABOVE = {
    "dvoc": ("dvoc_testbed", "agents", "network_emulator"),
    "agents": ("dvoc_testbed", "network_emulator"),
    "network_emulator": ("dvoc_testbed", "agents"),
}
BETWEEN_PROCESSES = ("messaging", "link", "system")
INPUT_AND_OUTPUT = (*(f"dvoc.{name}" for name in BETWEEN_PROCESSES), "socket", "asyncio", "aiomqtt")
PAYLOADS = ("dvoc.operation.orders", "dvoc.operation.telemetry")


@pytest.mark.parametrize("package", ABOVE)
def test_imports_follow_the_layers(package):
    for path in (ROOT / package).rglob("*.py"):
        is_library = package == "dvoc" and path.parent.name not in BETWEEN_PROCESSES
        is_library |= ".".join(path.relative_to(ROOT).with_suffix("").parts) in PAYLOADS
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                name = getattr(node, "module", None) or node.names[0].name
                for banned in ABOVE[package] + INPUT_AND_OUTPUT * (
                    is_library and name not in PAYLOADS
                ):
                    assert not f"{name}.".startswith(f"{banned}."), f"{path} imports {name}"


@pytest.mark.parametrize("module", ["agents.inverter", "dvoc_testbed.live.client"])
def test_an_inverter_and_a_command_start_light(module):
    code = f"import sys, dvoc_testbed.cli.app, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "scipy", "matplotlib", "aiohttp", "amqtt"} & set(loaded)
