"""Small grids to test on, as the tables of a scenario file."""

import tomllib

import numpy as np

import dvoc
from dvoc.analysis.preparation import prepare
from dvoc.offline.simulator import OfflineRun
from dvoc.scenario.files import scenario_path

BASE = {"power_mva": 1, "voltage_kv": 1, "frequency_hz": 50}
OMEGA0 = 100 * np.pi
LAWS = ["dvoc", "dvoc-quadratic", "droop", "vsm"]


def builtin(name):
    return tomllib.loads(scenario_path(name).read_text(encoding="utf-8"))


def named(*names):
    return [{"name": name} for name in names]


def line(start, end, r=0.02, x=0.2, **keys):
    return {"from": start, "to": end, "r_pu": r, "x_pu": x, **keys}


def event(at_s, kind, target, **keys):
    return {"at_s": at_s, "type": kind, "target": target, **keys}


def pair(**tables):
    """Inverters a and b, each with a line to a load on the bus between them."""
    return {
        "name": "pair",
        "base": BASE,
        "run": {"start": "steady"},
        "defaults": {"eta": 0.01, "alpha": 0.05},
        "buses": named("middle"),
        "inverters": [{"name": "a", "p": 0.3}, {"name": "b", "p": 0.2}],
        "lines": [line("a", "middle"), line("b", "middle")],
        "loads": [{"name": "town", "bus": "middle", "p": 0.5}],
    } | tables


def ring(count, laws=("dvoc",), **tables):
    names = [f"inv{k}" for k in range(count)]
    inverters = [
        {"name": name, "p": 0.2 * (-1) ** k, "law": laws[k % len(laws)]}
        for k, name in enumerate(names)
    ]
    lines = [line(names[k - 1], name) for k, name in enumerate(names)]
    return pair(buses=[], loads=[], inverters=inverters, lines=lines) | tables


def simulate(tables, duration_s=None, every_s=None):
    return dvoc.simulate(dvoc.parse_scenario(tables), duration_s=duration_s, record_every_s=every_s)


def finished_run(tables, duration_s):
    """For what a recording does not hold."""
    run = OfflineRun(prepare(dvoc.parse_scenario(tables)), duration_s, None)
    for _ in run.blocks():
        pass
    return run


def phasors(recording):
    return recording["v"] * np.exp(1j * recording["angle_rad"])


def row_at(recording, time_s):
    return int(abs(recording.time_s - time_s).argmin())
