"""What is refused, and that the message names the part and the cause."""

import math
import re

import numpy as np
import pytest

import dvoc
from dvoc.analysis import admission
from dvoc.analysis.conversion import grid_of
from dvoc.analysis.preparation import Prepared, prepare
from dvoc.analysis.step import longest_step
from dvoc.control.controller import Start
from dvoc.offline.simulator import OfflineRun
from tests.offline.grids import LAWS, OMEGA0, builtin, event, line, pair, ring, simulate

MOTOR = {"name": "motor", "bus": "middle", "model": "power"}
UTILITY = {"name": "utility", "bus": "middle"}


def only(kind, target, **keys):
    return {"events": [event(1, kind, target, **keys)]}


def inverter_b(**keys):
    return {"inverters": [{"name": "a"}, {"name": "b", **keys}]}


REFUSALS = [
    ({"lines": [line("a", "midle")]}, 'lines[0].to: no bus "midle"; did you mean "middle"?'),
    ({"loads": [{"name": "x", "bus": "nowhere", "p": 1}]}, 'loads[0].bus: no bus "nowhere"'),
    ({"lines": [line("a", "b", 0, 0)]}, "lines[0]: the impedance is zero"),
    ({"lines": [line("a", "a")]}, 'lines[0]: both ends are on bus "a"'),
    ({"lines": [line("a", "b", length_km=1)]}, "lines[0]: give either r_pu and x_pu, or"),
    ({"lines": {"from": "a"}}, "[[double brackets]]"),
    ({"inverter": []}, 'inverter: unknown key; did you mean "inverters"?'),
    ({"inverters": []}, "inverters: needs at least one entry"),
    ({"defaults": {"etta": 1}}, 'defaults.etta: unknown key; did you mean "eta"?'),
    ({"defaults": {"alpha": 1}}, "inverters[0].eta: missing"),
    ({"defaults": {"bus": "middle"}}, "defaults.bus: belongs to each inverter"),
    ({"base": {"power_mva": 1, "voltage_kv": 1}}, "base.frequency_hz: missing"),
    ({"format": 2}, "format: 2 is newer than this release reads"),
    ({"run": {"step_s": 0}}, "run.step_s: must be at least 1e-06, not 0"),
    (inverter_b(p=math.nan), "inverters[1].p: must be a finite number, not nan"),
    (inverter_b(q=math.inf), "inverters[1].q: must be a finite number, not inf"),
    (inverter_b(p="0.5"), 'inverters[1].p: must be a number, not "0.5"'),
    (inverter_b(p=True), "inverters[1].p: must be a number, not true"),
    (inverter_b(p=0.8, q=0.7), 'make 1.06301 pu, beyond the rating of "b", 1 pu'),
    (inverter_b(v=400), 'inverters[1].v: 400 pu for "b" is outside 0.5 to 1.5 pu'),
    (inverter_b(v0=[0, 0]), "inverters[1].v0: its magnitude must be above 0"),
    (inverter_b(rating_pu=0), "inverters[1].rating_pu: must be above 0, not 0"),
    (inverter_b(law="drop"), 'inverters[1].law: "drop" is not known; did you mean "droop"?'),
    (inverter_b(name="b/#"), 'inverters[1].name: "b/#" is not a name'),
    (inverter_b(name="town"), 'loads[0].name: "town" is taken by inverters[1]'),
    (inverter_b(external=True), 'inverter "b" is external'),
    ({"sources": [UTILITY | {"bus": "a"}]}, '"utility" and "a" are both ideal sources on bus "a"'),
    ({"sources": [UTILITY | {"f_hz": 400}]}, 'f_hz: 400 Hz for "utility" is over 20 % from 50'),
    (only("open", "twon"), 'events[0].target: no inverter, line, load or source "twon"; did you'),
    (only("fault", "town", r_pu=1, duration_s=1), 'events[0].target: no bus "town"'),
    (only("fault", "middle", r_pu=1), "events[0].duration_s: missing"),
    (only("opne", "town"), 'events[0].type: no event type "opne"; did you mean "open"?'),
    (only("set", "town"), "events[0]: nothing to set"),
    (only("set", "town", v=1), 'events[0].v: load "town" takes only p, q'),
    (only("set", "a-middle", p=1), 'line "a-middle" can only be opened and closed'),
    (only("set", "a", q=0.99), "events[0].q: p = 0.3 and q = 0.99 make"),
    ({"events": [{"target": "a", "p": 0}]}, "events[0].at_s: missing"),
    ({"loads": [MOTOR | {"p": 8}]}, 'the grid cannot supply load "motor" at p = 8'),
    (
        {"loads": [MOTOR | {"p": 0.1}]} | only("set", "motor", p=8),
        'events[0] (set motor p=8): the grid cannot supply load "motor"',
    ),
    (only("fault", "a", r_pu=0, duration_s=0.1), 'give the fault at "a" more impedance'),
    (
        {"buses": [{"name": "middle", "b_pu": 10}], "loads": []}
        | {"lines": [line(name, "middle", 0) for name in "ab"]},
        'the network has no solution: it resonates at bus "middle"',
    ),
    (inverter_b(p=0.9, i_max_pu=0.1), 'run.start: "b" would be past its current limit'),
    (
        {"sources": [UTILITY, {"name": "other", "bus": "middle", "x_pu": 1, "f_hz": 51}]},
        "run.start: this grid has no equilibrium",
    ),
]


@pytest.mark.parametrize(("tables", "message"), REFUSALS, ids=[m[:40] for _, m in REFUSALS])
def test_a_bad_scenario_is_refused_with_its_cause(tables, message):
    with pytest.raises(dvoc.InputError, match=re.escape(message)):
        simulate(pair(**tables), 0)


@pytest.mark.parametrize(
    ("duration_s", "every_s", "message"),
    [(-1, None, "duration"), (math.nan, None, "duration"), (1, 0.0015, "whole number of steps")],
)
def test_bad_timing_is_refused(duration_s, every_s, message):
    with pytest.raises(dvoc.InputError, match=message):
        simulate(pair(), duration_s, every_s)


def test_an_overload_runs_with_a_warning():
    loads = [{"name": name, "bus": "middle", "p": 0.5} for name in ("town", "mill")]
    (warning,) = simulate(pair(loads=loads, **only("set", "town", p=1.7)), 0).warnings
    assert "2.2 pu in total" in warning and "sum to 2 pu" in warning and "town" not in warning


def stiff(step_s):
    """Two idle inverters whose fastest mode is ω0·(2η/|z| + α), or 1/(1.96 ms)."""
    inverters = [{"name": "a", "v0": [1, 0]}, {"name": "b", "v0": [1.001, 0]}]
    lines = [line("a", "b", 0, 0.0127)]
    return pair(run={"step_s": step_s}, inverters=inverters, lines=lines, loads=[])


def unchecked_run(tables, steps):
    scenario = dvoc.parse_scenario(tables)
    starts = [Start(complex(*inverter.v0), None) for inverter in scenario.inverters]
    step_s = scenario.run.step_s
    return OfflineRun(Prepared(scenario, starts, [], ""), steps * step_s, step_s)


def test_the_longest_step_is_where_the_exchange_really_loses_stability():
    limit = longest_step(grid_of(dvoc.parse_scenario(stiff(0.001))))
    assert limit == pytest.approx(1 / (OMEGA0 * (0.02 / 0.0127 + 0.05)))
    for factor, grows in ((0.98, False), (1.02, True)):
        block = unchecked_run(stiff(factor * limit), 100).recording()
        assert (block["a.i"][-1] > block["a.i"][20]) == grows


def test_a_step_too_long_is_refused_and_the_one_it_names_would_do():
    with pytest.raises(dvoc.InputError, match=r"run\.step_s: 0\.003 s is too long") as refusal:
        simulate(stiff(0.003))
    better = float(re.search(r"step_s = (\S+) would do", str(refusal.value))[1])
    recording = simulate(stiff(better), 0.1)
    assert recording.warnings == ()
    assert recording["i"][-1].max() < 1e-9


def test_a_step_near_the_limit_runs_with_a_warning():
    assert "close to the longest stable step" in simulate(stiff(0.001), 0).warnings[0]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("kappa_deg", [0, 45, 84])
def test_the_quick_bound_on_the_step_never_exceeds_the_exact_one(law, kappa_deg):
    tables = ring(6, [law])
    tables["defaults"]["kappa_deg"] = kappa_deg
    grid = dvoc.parse_scenario(tables)
    assert longest_step(grid_of(grid), enough_s=0) <= longest_step(grid_of(grid))


def test_a_run_that_diverges_stops_with_a_message_and_only_finite_rows():
    blocks = []
    with pytest.raises(dvoc.RunError, match='the run diverged: the voltage of "'):
        blocks.extend(unchecked_run(stiff(0.02), 500).blocks())
    assert np.isfinite(blocks[-1].readings).all()
    assert blocks[-1]["v"].max() < 10


def test_only_the_grid_that_a_steps_events_leave_is_judged():
    events = [event(1, "set", "motor", p=8), event(1, "close", "utility")]
    tables = pair(loads=[MOTOR | {"p": 0.5}], sources=[UTILITY | {"closed": False}], events=events)
    assert simulate(tables, 0).warnings == ()


def test_a_long_load_profile_is_solved_only_at_its_new_highs(monkeypatch):
    solved, admit = [], admission.admit
    monkeypatch.setattr(admission, "admit", lambda *given: solved.append(1) or admit(*given))
    demands = np.random.default_rng(1).uniform(0, 0.6, 1000).tolist()
    events = [event(k + 1, "set", "load-R17", p=p) for k, p in enumerate([*demands, 90])]
    with pytest.raises(dvoc.InputError, match=r"events\[1000\].*cannot supply"):
        prepare(dvoc.parse_scenario(builtin("cigre-lv") | {"events": events}))
    assert 1 < len(solved) < 20


@pytest.mark.parametrize(
    ("name", "event", "hint"),
    [
        ("three-inverter", {"type": "open", "target": "inv2-inv1"}, 'did you mean "inv1-inv2"'),
        ("village", {"target": "homes", "p": 0.1}, "that is a bus"),
        (
            "village",
            {"type": "fault", "target": "battery", "r_pu": 1, "duration_s": 1},
            'bus "depot"',
        ),
    ],
)
def test_a_mistaken_target_is_pointed_to_the_right_one(name, event, hint):
    with pytest.raises(dvoc.InputError, match=hint):
        dvoc.simulate(dvoc.parse_scenario(builtin(name) | {"events": [event | {"at_s": 1}]}))
