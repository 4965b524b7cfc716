"""Generators, followers, batteries, protection and trims act the same live as offline."""

import sys
import tomllib

import numpy as np
import pytest

import dvoc
from tests.live import Grid, Process
from tests.offline.grids import event, pair
from tests.running.grids import assert_replays, largest_difference, microgrid, on_both_links, saved
from tests.running.test_accuracy import EXAMPLES
from tests.support import run_dvoc


def assert_same(first, second):
    assert largest_difference(first, second) < 1e-8
    assert first.extras.keys() == second.extras.keys()
    for column in [*first.extras, "f_hz"]:
        assert second[column][: len(first.time_s)] == pytest.approx(first[column], abs=1e-8)


@on_both_links
def test_every_device_is_the_same_live_and_in_the_replay(tmp_path, transport):
    events = [
        event(0.5, "set", "pump", p=0.3, ramp_s=1),
        event(2, "set", "pump", p=0.1),
        event(2.5, "set", "diesel", p=0),
        event(3, "set", "battery", p=0.7),
        event(4.5, "close", "utility", steer=True),
    ]
    scenario = saved(tmp_path, microgrid(events=events))
    options = ["--duration", 12, "--speed", "max", "--transport", transport, "--record", "run.csv"]
    with Grid(tmp_path, scenario, *options, awaited=False) as grid:
        assert grid.wait() == 0
    live = dvoc.read_recording(tmp_path / "run.csv")
    assert_same(live, dvoc.simulate(scenario, duration_s=12))
    assert_same(live, dvoc.simulate(tmp_path / "run.replay.toml"))

    assert live.time_s[-1] == 12 and live["source.utility.p"][-1] != 0
    assert live["battery.p"].max() > 0.49
    assert "pump tripped: current above 0.25 pu" in grid.output()
    assert "pump is back" in grid.output()
    replayed = tomllib.loads((tmp_path / "run.replay.toml").read_text())["events"]
    assert [(x["at_s"], x["target"]) for x in replayed] == [
        (x["at_s"], x["target"]) for x in events
    ]


def test_ramps_commanded_on_a_plain_grid_are_linear_and_replay(tmp_path):
    source = {"name": "utility", "bus": "middle", "r_pu": 0.02, "x_pu": 0.2}
    scenario = saved(tmp_path, pair(sources=[source]))
    with Grid(tmp_path, scenario, "--record", "run.csv", "--speed", 2) as grid:
        client = grid.client
        began_s = float(run_dvoc("set", "town", "--p", 0.9, "--ramp", 1).stdout.split()[2])
        client.state(lambda state: state["time_s"] > began_s + 1)
        run_dvoc("set", "utility", "--r-pu", 0.04, "--x-pu", 0.4, "--ramp-s", 0.2)
        client.state_after(0.4)
        assert grid.stop() == 0
    assert_replays(tmp_path / "run.csv")
    tables = tomllib.loads((tmp_path / "run.replay.toml").read_text())
    assert {"r_pu": 0.04, "x_pu": 0.4, "ramp_s": 0.2}.items() <= tables["events"][-1].items()
    tables["run"]["record"] = ["buses", "loads"]
    metered = dvoc.simulate(dvoc.parse_scenario(tables))
    wanted = np.interp(metered.time_s, [began_s, began_s + 1], [0.5, 0.9])
    assert metered["load.town.p"] / metered["bus.middle.v"] ** 2 == pytest.approx(wanted, abs=1e-6)


def test_an_external_controller_is_given_the_trims_in_its_setpoints(tmp_path):
    tables = pair(secondary={"time_constant_s": 0.5})
    tables["inverters"][1] |= {"external": True}
    tables["events"] = [event(1, "set", "town", p=0.7)]
    tables["defaults"] = {"eta": 0.0015, "alpha": 0.01, "kappa_deg": 84.29}  # As in the example.
    options = ["--duration", 8, "--speed", "max", "--record", "run.csv"]
    with Grid(tmp_path, saved(tmp_path, tables), *options, awaited=False) as grid:
        link = grid.says(r"Link +(\S+)")[1]
        with Process(tmp_path, sys.executable, EXAMPLES / "external_controller.py", "b", link):
            assert grid.wait() == 0
    run = dvoc.read_recording(tmp_path / "run.csv")
    # At nominal frequency dVOC gives p*, and its untrimmed p* is 0.2.
    assert run["b.f_hz"][-1] == pytest.approx(50, abs=1e-4)
    assert run["b.p"][-1] - 0.2 == pytest.approx(run["a.p"][-1] - 0.3, abs=5e-3)
    assert run["b.p"][-1] > 0.28
