"""How much longer a command takes with many events still to come."""

import math
import time
from statistics import median

import dvoc
from benchmarks.figures import ratio
from tests.live import Grid
from tests.offline.grids import builtin
from tests.running.grids import saved

FEW, MANY = 14, 1440
DAY_S = 86_400
COMMANDS = {
    "set on a unit": {"target": "battery", "q": 0.1},
    "set on a load": {"target": "house0", "q": 0.02},
    "open": {"type": "open", "target": "tie"},
    "close": {"type": "close", "target": "tie"},
    "dispatch": {"type": "dispatch"},
    "set for noon": {"target": "house0", "q": 0.01, "at_s": DAY_S / 2},
}


def later_events(folder, quick):
    """A command with 1,440 load events still to come, against 14"""
    rounds = 3 if quick else 9
    for name, keys in {
        "on one load": {"moved": 1},
        "on 20 loads": {"moved": 20},
        "on 20 loads, which also have a profile": {"moved": 20, "has_profile": True},
    }.items():
        grids = [day(count, **keys) for count in (FEW, MANY)]
        _report(f"offline, {name}", *_offline(grids, rounds))
    _report(f"live, {name}", *(_live(folder, tables, rounds) for tables in grids))


def day(count, moved, has_profile=False):
    """`village` with 20 constant-power loads, of which so many move through a day in events."""
    buses, minutes = ("depot", "farm", "school", "homes"), range(1440)
    loads = [
        {"name": f"house{k}", "bus": buses[k % 4], "p": 0.04, "q": 0.01, "model": "power"}
        for k in range(20)
    ]
    events = [
        {"at_s": 600 + DAY_S * k / count, "target": f"house{k % moved}"}
        | {"p": 0.04 * _demand(k / count) + 0.005 * math.sin(k * k)}
        for k in range(count)
    ]
    tables = builtin("village") | {"run": {"start": "steady"}, "loads": loads, "events": events}
    tables["defaults"]["alpha"] = 0.1  # Its own lets the voltage sag too far for such loads.
    if has_profile:
        rows = {"time_s": [60 * k for k in minutes], "values": [_demand(k / 1440) for k in minutes]}
        tables["profiles"] = [{"name": "day", "repeat": True} | rows]
        tables["loads"] = [load | {"profile": "day"} for load in loads]
    return tables


def _demand(share_of_day):
    return 0.8 - 0.3 * math.cos(math.tau * share_of_day)


def _offline(grids, rounds):
    """CPU time. The grids take turns, so that both meet the same machine."""
    simulations = [dvoc.Simulation(dvoc.parse_scenario(tables)) for tables in grids]
    times = [{name: [] for name in COMMANDS} for _ in grids]
    for _ in range(rounds):
        for name, command in COMMANDS.items():
            for simulation, own in zip(simulations, times, strict=True):
                began = time.process_time()
                simulation.command(command)
                own[name].append(time.process_time() - began)
                simulation.run(0.01)
    return times


def _live(folder, tables, rounds):
    """From sending a command to its `ok`."""
    times = {name: [] for name in COMMANDS}
    with Grid(folder, saved(folder, tables)) as grid:
        client = grid.connect().ready()
        for _ in range(rounds):
            for name, command in COMMANDS.items():
                time.sleep(0.1)
                began = time.monotonic()
                reply = client.ask(**command)
                times[name].append(time.monotonic() - began)
                assert reply["ok"], reply
    return times


def _report(title, few, many):
    print(f"  {title}:")
    for name in COMMANDS:
        short, long = 1000 * median(few[name]), 1000 * median(many[name])
        print(f"    {name}: {long:.1f} ms against {short:.1f} ms, {ratio(long, short)}")
