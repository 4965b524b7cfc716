"""`dvoc.Simulation`: an offline grid under a controller."""

import runpy
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest

import dvoc
from tests.offline.grids import event, pair

MANAGER = Path(__file__).parents[2] / "examples/energy_manager.py"


def simulation(**tables):
    return dvoc.Simulation(dvoc.parse_scenario(pair(**tables)))


def assert_same_rows(one, other):
    assert one.table()[0] == other.table()[0]
    np.testing.assert_allclose(one.table()[1], other.table()[1], rtol=0, atol=1e-9)


def test_stepping_and_looking_change_nothing():
    grid = dvoc.Simulation("island", record_every_s=0.1)
    for duration_s in [0.001, 0, 0.249, 4.75, *[1] * 25]:
        grid.run(duration_s)
        assert grid.state["time_s"] == grid.time_s
        grid.recording()
    whole = dvoc.simulate("island", duration_s=30, record_every_s=0.1)
    assert_same_rows(grid.recording(), whole)
    assert grid.state["inverters"]["battery"]["soc"] == pytest.approx(whole["battery.soc"][-1])
    assert grid.state["energy"]["delivered_kwh"] == pytest.approx(whole.energy.delivered_kwh)
    assert not grid.state["generators"]["diesel"]["connected"]


def test_a_command_is_an_event_on_the_next_step_or_at_its_time():
    grid = simulation()
    grid.run(1)
    assert grid.command({"target": "a", "p": "400kW"})["at_s"] == 1.001
    grid.command({"target": "b", "p": np.float32(0.25), "at_s": 1.5})
    grid.command({"target": "b", "p": 0.9, "dry_run": True})
    grid.command({"id": "x", "type": "open", "target": "town", "at_s": 1.7})
    grid.command({"type": "cancel", "target": "x"})
    assert grid.state["inverters"]["a"]["setpoint"]["p"] == 0.3
    grid.run(1)
    assert grid.state["inverters"]["a"]["setpoint"]["p"] == 0.4
    events = [event(1.001, "set", "a", p=0.4), event(1.5, "set", "b", p=0.25)]
    written = dvoc.simulate(dvoc.parse_scenario(pair(events=events)), duration_s=2)
    assert_same_rows(grid.recording(), written)


def test_a_repeated_id_acts_once():
    grid = simulation()
    for command in [{"id": 1, "p": 0.1}, {"p": 0.2}, {"id": 1, "p": 0.1}]:
        grid.command({"target": "a"} | command)
        grid.run(0.01)
    assert grid.state["inverters"]["a"]["setpoint"]["p"] == 0.2


@pytest.mark.parametrize(
    ("command", "error"),
    [
        ({"target": "towm", "p": 0.1}, 'did you mean "town"'),
        ({"target": "a", "p": 0.1, "at_s": 0.5}, "is past"),
        ({"target": "a", "p": float("nan")}, "^p: "),
        ({"target": "a", "p": {0.1}}, "not JSON"),
        ({"type": "cancel", "target": 7}, "no command with the id"),
        ("a", "a command is a JSON object"),
    ],
)
def test_a_refused_command_changes_nothing(command, error):
    grid, untouched = simulation(), simulation()
    grid.run(1)
    with pytest.raises(dvoc.InputError, match=error):
        grid.command(command)
    grid.run(1)
    untouched.run(2)
    assert_same_rows(grid.recording(), untouched.recording())


@pytest.mark.parametrize("duration_s", [-1, float("nan"), float("inf"), "1"])
def test_a_bad_duration_is_refused_and_the_run_goes_on(duration_s):
    grid = simulation()
    with pytest.raises(dvoc.InputError, match="duration"):
        grid.run(duration_s)
    grid.run(1)
    assert grid.time_s == 1


def test_commands_replay():
    grid = dvoc.Simulation("island", record_every_s=0.1)
    for command in [
        {"target": "battery", "p": 0.2},
        {"type": "open", "target": "pump"},
        {"target": "homes", "p": 1.2, "ramp_s": 2},
        {"type": "fault", "target": "harbour", "r_pu": 2, "duration_s": 0.1},
        {"type": "close", "target": "pump"},
        {"type": "close", "target": "diesel"},
    ]:
        grid.run(5)
        grid.command(command)
    grid.run(5)
    assert grid.state["generators"]["diesel"]["connected"]
    assert_same_rows(dvoc.simulate(grid.replay()), grid.recording())


def test_a_recording_stays_as_it_was_taken():
    grid = dvoc.Simulation("island")
    grid.command({"type": "open", "target": "pump"})
    grid.run(10)
    early = grid.recording()
    kept = deepcopy(early)
    grid.command({"type": "close", "target": "pump"})
    grid.run(10)
    late = grid.recording()
    assert_same_rows(early, kept)
    assert (early.metadata, early.warnings) == (kept.metadata, kept.warnings)
    assert [x.metadata.outages[0].until_s for x in (early, late)] == [None, 10.001]
    assert early.energy.delivered_kwh < late.energy.delivered_kwh


def test_a_run_that_diverged_stops_and_keeps_its_rows():
    grid = simulation(
        run={"lines": "dynamic", "step_s": 0.0002}, defaults={"eta": 0.1, "alpha": 0.001}
    )
    with pytest.raises(dvoc.RunError, match="diverged"):
        grid.run(5)
    with pytest.raises(dvoc.RunError, match=r"cannot go on: .*diverged"):
        grid.run(1)
    assert 0.01 < grid.recording()["v"].max() < 10


def test_the_energy_manager_keeps_the_lights_on_through_the_evening_peak():
    """With a small battery, so that it is flat in minutes."""
    example = runpy.run_path(MANAGER)
    evening = dvoc.vary(example["EVENING"], {"battery.battery.energy_kwh": 10})
    managed = example["offline"](evening, 400, example["manage"])
    unmanaged = example["offline"](evening, 400)
    assert unmanaged["inverters"]["battery"]["cause"] == "battery empty"
    assert managed["energy"]["delivered_kwh"] > 3 * unmanaged["energy"]["delivered_kwh"]
    assert 0 < managed["energy"]["shed_kwh"] < unmanaged["energy"]["shed_kwh"] / 3
    assert managed["inverters"]["battery"]["connected"]


def test_commands_go_on_after_a_source_has_jumped_and_then_ramped():
    grid = simulation(run={"start": "steady"}, sources=[{"name": "mains", "bus": "a", "x_pu": 0.2}])
    for keys in ({"phase_jump_deg": 5}, {"f_hz": 50.1, "ramp_s": 1}, {"v": 1.01}):
        assert grid.command({"target": "mains"} | keys)["ok"]
        grid.run(0.01)


def test_a_recording_interval_that_is_no_number_is_refused():
    with pytest.raises(dvoc.InputError, match=r'record-every: .* not "0\.01"'):
        dvoc.Simulation(record_every_s="0.01")
