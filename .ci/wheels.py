"""Checks that constraints.txt gives every supported machine a full set of wheels: `make wheels`.

For another machine pip chooses the right files, but still judges environment markers as this one.
So the dependencies are followed here, and pip only downloads. It takes several minutes;
`make wheels ARGS=3.15` checks one version of Python.
"""

import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterable, Iterator
from importlib.metadata import distributions
from itertools import product
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PYTHONS = ("3.11", "3.12", "3.13", "3.14", "3.15")
MACHINES = (("Linux", "x86_64"), ("Linux", "aarch64"), ("Darwin", "x86_64"), ("Darwin", "arm64"))
OLDEST_GLIBC = 28
OLDEST_MACOS = "12_0"

Environment = dict[str, str]


def environment(python: str, system: str, processor: str) -> Environment:
    return {
        "python_version": python,
        "python_full_version": f"{python}.0",
        "sys_platform": system.lower(),
        "platform_system": system,
        "platform_machine": processor,
    }


def applying(lines: Iterable[str], target: Environment, extra: str = "") -> Iterator[Requirement]:
    for requirement in map(Requirement, lines):
        if not requirement.marker or requirement.marker.evaluate(target | {"extra": extra}):
            yield requirement


def pinned(target: Environment) -> dict[str, str]:
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    versions: dict[str, str] = {}
    for pin in applying((line for line in lines if line and not line.startswith("#")), target):
        if (name := canonicalize_name(pin.name)) in versions:
            raise LookupError(f"{name} is pinned twice")
        versions[name] = str(pin.specifier).removeprefix("==")
    return versions


def platforms(target: Environment) -> list[str]:
    """pip adds the older versions of macOS by itself, but of glibc only those before 2.17."""
    if target["platform_system"] == "Darwin":
        systems = [f"macosx_{OLDEST_MACOS}"]
    else:
        systems = ["manylinux2014", *(f"manylinux_2_{k}" for k in range(5, OLDEST_GLIBC + 1))]
    return [f"--platform={system}_{target['platform_machine']}" for system in systems]


def download(pins: list[str], target: Environment) -> dict[str, list[str]]:
    """What each of these wheels requires."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pip", "download", "--only-binary=:all:", "--no-deps"]
        command += ["--dest", folder, "--python-version", target["python_version"]]
        done = subprocess.run([*command, *platforms(target), *pins], capture_output=True, text=True)
        if done.returncode:
            raise LookupError(done.stderr.strip().splitlines()[-1])
        wheels = distributions(path=[str(wheel) for wheel in Path(folder).iterdir()])
        return {canonicalize_name(wheel.name): wheel.requires or [] for wheel in wheels}


def check(wanted: list[str], target: Environment) -> None:
    versions = pinned(target)
    requires: dict[str, list[str]] = {}
    followed: set[Requirement] = set()
    needs = set(applying(wanted, target))
    while needs := needs - followed:
        followed |= needs
        named = [(canonicalize_name(need.name), need) for need in needs]
        for name, need in named:
            if name not in versions or versions[name] not in need.specifier:
                raise LookupError(f"{need} is needed, and the pin is {versions.get(name)}")
        if new := {f"{name}=={versions[name]}" for name, _ in named if name not in requires}:
            requires |= download(sorted(new), target)
        needs = {
            further
            for name, need in named
            for extra in ("", *need.extras)
            for further in applying(requires[name], target, extra)
        }


def main(pythons: list[str]) -> bool:
    tables = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = tables["project"]["dependencies"] + tables["project"]["optional-dependencies"]["dev"]
    holds = True
    for python, machine in product(pythons or PYTHONS, MACHINES):
        try:
            check(wanted, environment(python, *machine))
            print(python, *machine, "ok", flush=True)
        except LookupError as error:
            print(python, *machine, error, flush=True)
            holds = False
    return holds


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
