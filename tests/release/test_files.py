"""The release's files still open, and give the same numbers."""

import hashlib

import numpy as np
import pytest

import dvoc
from tests.release.stored import STORED, assert_repeats

# Later releases may find more to warn of.
pytestmark = pytest.mark.filterwarnings("ignore")

SCENARIOS = [STORED / "every-key.toml", *sorted(STORED.glob("scenarios/*.toml"))]


def test_no_stored_file_has_changed():
    lines = STORED.with_suffix(".sha256").read_text().splitlines()
    assert {
        path.relative_to(STORED.parent).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in STORED.rglob("[!.]*")
        if path.is_file()
    } == {name: digest for digest, name in map(str.split, lines)}


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda path: path.stem)
def test_a_scenario_repeats_its_recording(scenario):
    path = scenario.with_suffix(".csv")
    every_s = dvoc.read_recording(path).time_s[1]
    assert_repeats(dvoc.simulate(scenario, record_every_s=every_s), path)


def test_a_replay_repeats_its_live_run():
    assert_repeats(dvoc.simulate(STORED / "live/run.replay.toml"), STORED / "live/run.csv")


def test_a_recording_reads_as_it_is_written():
    path = STORED / "live/run.csv"
    recording = dvoc.read_recording(path)
    table = np.genfromtxt(path, delimiter=",", names=True, deletechars="")
    for column in table.dtype.names:
        np.testing.assert_array_equal(recording[column], table[column])
    for place, quantity in enumerate(["v", "angle_rad", "f_hz", "p", "q", "i"]):
        columns = np.column_stack([table[f"{name}.{quantity}"] for name in recording.inverters])
        np.testing.assert_array_equal(recording[quantity], columns)
        np.testing.assert_array_equal(recording.readings[..., place], columns)
