"""Loads that export, where lines are dynamic."""

import numpy as np
import pytest

import dvoc
from tests.offline.grids import event, row_at, simulate
from tests.offline.test_devices import case

RECORDED = ["buses", "loads", "terminals"]


def street(model="power", p=0.2, **run):
    tables = case("faults/export") | {"profiles": []}
    tables["run"] |= {"record": RECORDED} | run
    tables["loads"] = [{"name": "house", "bus": "street", "p": p, "model": model}]
    return tables


def assert_settles_as_with_static_lines(tables, duration_s):
    dynamic = simulate(tables, duration_s)
    static = simulate(tables | {"run": tables["run"] | {"lines": "static"}}, duration_s)
    for key in "v", "p", "f_hz", "load.house.p":
        # They differ a little: dynamic lines have the reactance of the frequency that they run at.
        assert dynamic[key][-1] == pytest.approx(static[key][-1], abs=1e-3)
    shunt = tables["buses"][1].get("g_pu", 0) * dynamic["bus.street.v"][-1] ** 2
    arriving = dynamic["terminal.battery.p"][-1] - 0.03 * dynamic["battery.i"][-1] ** 2
    assert arriving == pytest.approx(dynamic["load.house.p"][-1] + shunt, abs=1e-6)
    assert dynamic.warnings == ()
    return dynamic


@pytest.mark.parametrize(("model", "last_p"), [("impedance", -0.204), ("power", -0.2)])
def test_a_profile_takes_a_load_from_import_to_export(model, last_p):
    tables = case("faults/export")
    tables["loads"][0]["model"], tables["run"]["record"] = model, RECORDED
    recording = assert_settles_as_with_static_lines(tables, 4)
    assert recording["load.house.p"][-1] == pytest.approx(last_p, abs=5e-4)
    assert abs(recording["battery.p"] - recording["load.house.p"]).max() < 0.01


@pytest.mark.parametrize("model", ["impedance", "power"])
@pytest.mark.parametrize("change", [{}, {"ramp_s": 0.2}, {"q": -0.3}, {"q": 0.3}])
def test_an_event_takes_a_load_to_export(model, change):
    tables = street(model) | {"events": [event(0.1, "set", "house", p=-0.8, **change)]}
    assert_settles_as_with_static_lines(tables, 1.5)


@pytest.mark.parametrize("start", ["steady", "black"])
@pytest.mark.parametrize("model", ["impedance", "power"])
def test_an_exporter_starts_and_rides_through_a_fault(model, start):
    tables = street(model, -0.5, start=start)
    tables["inverters"][0] |= {"i_max_pu": 1.5, "kappa_deg": 70}
    tables["events"] = [event(1, "fault", "shed", r_pu=0.05, duration_s=0.1)]
    recording = assert_settles_as_with_static_lines(tables, 2.5)
    before = recording["battery.p"][: row_at(recording, 1)]
    assert (np.ptp(before) < 1e-6) == (start == "steady")


def test_a_negative_shunt_exports_too():
    tables = street()
    tables["buses"][1]["g_pu"] = -0.6
    assert_settles_as_with_static_lines(tables, 0.5)


def test_a_command_takes_a_load_to_export():
    grid = dvoc.Simulation(dvoc.parse_scenario(street("impedance", record=[])))
    grid.command({"target": "house", "p": -0.2})
    grid.run(0.6)
    assert grid.state["loads"]["house"]["p"] == pytest.approx(-0.204, abs=5e-4)
    assert grid.state["inverters"]["battery"]["p"] == pytest.approx(-0.202, abs=5e-4)


@pytest.mark.parametrize("model", ["impedance", "power"])
def test_the_slowest_eigenvalue_is_the_decay_of_a_run(model):
    tables = street(model, -0.8) | {"events": [event(0, "set", "house", p=-0.81)]}
    tables["lines"][0]["x_pu"] = 0.3
    point = dvoc.check(dvoc.parse_scenario(tables)).operating_points[-1]
    assert point.stable
    # Prony's method, once the fast modes have gone.
    recording = simulate(tables, 0.6, 0.02)
    moves = np.diff(recording["terminal.battery.q"][5:])
    past = np.lib.stride_tricks.sliding_window_view(moves[:-1], 5)
    roots = np.roots([1, *-np.linalg.lstsq(past, moves[5:])[0][::-1]]).astype(complex)
    slowest = point.eigenvalues[0]
    assert abs(np.log(roots) / 0.02 - slowest).min() < 0.02 * abs(slowest)
