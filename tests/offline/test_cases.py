"""Reference cases are data: see tests/cases/README.md."""

from pathlib import Path

import numpy as np
import pytest

import dvoc
from tests.offline.grids import builtin, row_at, simulate

CASES = Path(__file__).parents[1] / "cases"
NAMES = sorted(path.name.removesuffix(".expected.csv") for path in CASES.glob("*.expected.csv"))
TOLERANCES = {"genset": 2e-3}


def largest_error(recording, name):
    path = CASES / f"{name}.expected.csv"
    expected = np.genfromtxt(path, delimiter=",", names=True, deletechars="")
    rows = [row_at(recording, time_s) for time_s in expected["time_s"]]
    return max(abs(recording[key][rows] - expected[key]).max() for key in expected.dtype.names)


@pytest.mark.parametrize("name", NAMES)
def test_a_case_follows_its_continuous_solution(name):
    file = CASES / f"{name}.toml"
    recording = dvoc.simulate(file if file.exists() else name, record_every_s=0.002)
    assert largest_error(recording, name) < TOLERANCES.get(name, 2e-4)
    assert recording.warnings == ()


def test_the_error_falls_with_the_square_of_the_step():
    coarse, fine = (
        largest_error(simulate(builtin("village") | {"run": {"step_s": step_s}}), "village")
        for step_s in (0.002, 0.001)
    )
    assert coarse / fine == pytest.approx(4, rel=0.15)


def test_the_papers_droop_response():
    recording = dvoc.simulate()
    assert recording.time_s[-1] == 15
    assert recording["p"][-1] == pytest.approx([-0.02148, 0.54570, -0.52225], abs=1e-5)
    assert recording["v"][-1] == pytest.approx([1.01215, 1.00374, 1.00522], abs=1e-5)
    assert recording["f_hz"][-1] == pytest.approx(50.01225, abs=1e-5)


def test_two_runs_are_identical():
    first, second = (dvoc.simulate("village", duration_s=5.5) for _ in range(2))
    assert np.array_equal(first.readings, second.readings)
