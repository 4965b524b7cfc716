"""The plant controller corrects for nothing that will pass by itself."""

import pytest

import dvoc
from tests.modbus.bench import Bench, read, site, write


def heavy_site(fade_s=None, f_hz=50):
    """In an island its units give far more than their set-points."""
    scenario = site(works={"p": 1.5}, utility={"f_hz": f_hz})
    return dvoc.vary(scenario, {"secondary.time_constant_s": fade_s}) if fade_s else scenario


def leave_and_steer_back(bench):
    bench.run(1, every_s=0.25)
    bench.command(type="open", target="utility")
    bench.run(2, every_s=0.25)
    bench.command(type="close", target="utility", steer=True)
    while not bench.grid.state["sources"]["utility"]["connected"]:
        assert bench.grid.time_s < 30
        bench.run(0.25, every_s=0.25)


def watch(bench, device, seconds):
    """Its watts and vars, four times a second."""
    readings = []
    for _ in range(4 * seconds):
        bench.run(0.25, every_s=0.25)
        readings.append(read(device, 701, "W", "Var"))
    return zip(*readings, strict=True)


@pytest.mark.parametrize(
    ("name", "fade_s", "f_hz"),
    [
        ("battery", None, 50),
        ("battery", None, 50.05),
        ("battery", 0.5, 50),
        ("battery", 60, 50),
        ("droop", 4, 50),
        ("diesel", 10, 50),
    ],
)
def test_after_a_steered_close_a_unit_returns_to_its_watts_and_no_further(name, fade_s, f_hz):
    bench = Bench(heavy_site(fade_s, f_hz))
    device, va = bench.device(name), 1e5 * bench.scenario.part(name).rating_pu
    write(device, 704, WSet=0.05 * va, WSetEna=1)
    leave_and_steer_back(bench)
    watts, _ = watch(bench, device, 12)
    assert watts[0] > 0.2 * va
    assert min(watts) > 0.04 * va and watts[-1] < 0.06 * va


def test_its_vars_return_too_while_slow_trims_last():
    bench = Bench(heavy_site(fade_s=60))
    device = bench.device("battery")
    write(device, 704, WSet=10e3, WSetEna=1, VarSet=-10e3, VarSetEna=1)
    leave_and_steer_back(bench)
    watts, var = watch(bench, device, 12)
    assert (watts[-1], var[-1]) == pytest.approx((10e3, -10e3), abs=1e3)
    write(device, 704, WSetEna=0, VarSetEna=0)
    last = {key: x for command in bench.commands for key, x in command.items()}
    assert last == {"target": "battery", "p": 0.1, "q": 0, "v": 1}


def test_a_limit_that_is_not_reached_leaves_the_trims_alone():
    bench = Bench(heavy_site(fade_s=60))
    device = bench.device("battery")
    write(device, 704, WMaxLimPct=95, WMaxLimPctEna=1)
    leave_and_steer_back(bench)
    bench.run(5, every_s=0.25)
    assert bench.commands == []


@pytest.mark.parametrize("v", [0, 0.5])
def test_a_dip_leaves_no_correction_behind(v):
    bench = Bench()
    device = bench.device("battery")
    write(device, 704, WSet=20e3, WSetEna=1, VarSet=10e3, VarSetEna=1)
    bench.run(4, every_s=0.25)
    before = bench.unit("battery")["setpoint"]
    bench.command(target="utility", v=v)
    bench.run(3, every_s=0.25)
    assert bench.unit("battery")["setpoint"] == before
