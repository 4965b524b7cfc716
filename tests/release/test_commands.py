"""The `dvoc` command, without a live grid."""

import json
import os
import re
import socket
import subprocess
import sys

import pytest

import dvoc
from tests.live import start_dvoc
from tests.release.stored import STORED, assert_keeps, assert_repeats, shape, stored_json
from tests.support import PATIENCE_S, run_dvoc

COMMANDS = sorted(path.stem for path in STORED.glob("surface/commands/*.txt"))
# One process for all the pages, since most of a page's time is Python's start.
PRINT_HELP = """
import contextlib, runpy, sys
for command in sys.argv[1:]:
    sys.argv[1:] = ["--help"] if command == "dvoc" else [command, "--help"]
    with contextlib.suppress(SystemExit):
        runpy.run_module("dvoc_testbed", run_name="__main__")
    print(end="\\f")
"""


@pytest.fixture(scope="module")
def help_pages():
    plain = os.environ | {"TYPER_USE_RICH": "0"}
    program = [sys.executable, "-c", PRINT_HELP, *COMMANDS]
    pages = subprocess.check_output(program, text=True, env=plain).split("\f")
    return dict(zip(COMMANDS, pages, strict=False))


def usage(page):
    """Facts from the tables of `--help`. Its prose and its placeholders are free to change."""
    required = []
    for title, table in re.findall(r"^(Arguments|Options):\n((?: .*\n)+)", page, re.MULTILINE):
        for place, row in enumerate(re.split(r"\n(?=  \S)", table)):
            head, text = re.split(r"\s{2,}|\n", row.strip())[0], " ".join(row.split())
            flags = re.findall(r"(?<!\S)--?[\w-]+", head)
            names = flags if title == "Options" else [f"argument {place}"]
            takes_none = flags and head.removesuffix(" <bool>").endswith(flags[-1])
            facts = ["takes no value" if takes_none else "takes a value"]
            for choices in re.findall(r"[<\[]([\w-]+(?:\|[\w-]+)+)[>\]]", head):
                facts += [f"takes {choice}" for choice in choices.split("|")]
            facts += re.findall(r"[\[ ]((?:env var|default): [^;\]]+)", text)
            required += names[-1:] * ("required]" in text)
            yield from (f"{name} {fact}" for name in names for fact in facts)
    yield f"requires ({', '.join(required)})"


@pytest.mark.parametrize("command", COMMANDS)
def test_arguments_and_flags(help_pages, command):
    assert_keeps(f"commands/{command}", usage(help_pages[command]))


@pytest.mark.parametrize(
    ("status", "arguments"),
    [
        (0, ["import", STORED / "made-up.m", "-o", "grid.toml"]),
        (0, ["check", STORED / "diverging.toml"]),
        (1, ["simulate", STORED / "diverging.toml"]),
        (1, ["status"]),
        (2, ["simulate", "missing.toml"]),
        (2, ["simulate", "--no-such-flag"]),
    ],
    ids=lambda x: x[0] if isinstance(x, list) else None,
)
def test_exit_statuses(tmp_path, status, arguments):
    run_dvoc(*arguments, status=status, cwd=tmp_path)


def test_a_run_with_a_warning_succeeds_and_records_the_same_columns(tmp_path):
    stored, path = STORED / "scenarios/sources.csv", tmp_path / "run.csv"
    assert "stiff" in run_dvoc("simulate", stored.with_suffix(".toml"), "--record", path).stderr
    assert path.read_text().splitlines()[0] == stored.read_text().splitlines()[0]
    assert_repeats(dvoc.read_recording(path), stored)


def test_the_built_in_names():
    assert {"three-inverter", "village", "cigre-lv"} <= set(run_dvoc("scenarios").stdout.split())


def test_check_prints_its_json():
    printed = run_dvoc("check", STORED / "scenarios/three-inverter.toml", "--json").stdout
    stored = stored_json("surface/report.json")
    assert not shape("check", stored) - shape("check", json.loads(printed))


def test_a_compose_project_has_the_alerts(tmp_path):
    run_dvoc("compose", "-o", tmp_path / "stack")
    text = "".join(path.read_text(encoding="utf-8") for path in tmp_path.rglob("*.yml"))
    assert_keeps("alerts", re.findall(r"\balert: (\w+)", text))


@pytest.mark.parametrize("variable", ["DVOC_PASSWORD", "DVOC_PASSWORD_FILE"])
def test_the_login_comes_from_the_environment(tmp_path, variable):
    (tmp_path / "file").write_text("sesame\n")
    login = {"DVOC_USERNAME": "ali", variable: "file" if "FILE" in variable else "sesame"}
    with socket.create_server(("127.0.0.1", 0)) as broker:
        broker.settimeout(PATIENCE_S)
        login["DVOC_BROKER"] = f"mqtt://127.0.0.1:{broker.getsockname()[1]}"
        with start_dvoc(tmp_path, "status", env=os.environ | login), broker.accept()[0] as client:
            assert client.recv(4096).endswith(b"\0\x03ali\0\x06sesame")
