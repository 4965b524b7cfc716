"""Scenarios for live tests, and what to check of their recordings."""

import numpy as np
import pytest
import tomli_w

import dvoc
from tests.offline.grids import BASE, builtin, line, named

on_both_links = pytest.mark.parametrize("transport", ["auto", "udp"])


def saved(folder, tables, name="grid.toml"):
    (folder / name).write_text(tomli_w.dumps(tables))
    return folder / name


def settled_village(folder, *events, **run):
    """Three inverters that share two loads, from their equilibrium."""
    tables = builtin("village") | {"events": list(events), "run": {"start": "steady", **run}}
    return saved(folder, tables)


def microgrid(**tables):
    """An island with one of each device, and a utility that it could close onto."""
    battery = {
        "name": "battery",
        "bus": "plant",
        "p": 0.2,
        "eta": 0.01,
        "alpha": 0.1,
        "kappa_deg": 80,
        "r_out_pu": 0.03,
        "x_out_pu": 0.15,
        "battery": {"energy_kwh": 500, "soc": 0.8, "soc_min": 0.1, "efficiency": 0.95},
    }
    following = {"bus": "town", "law": "following", "r_out_pu": 0.01, "x_out_pu": 0.1}
    solar = following | {"name": "solar", "rating_pu": 0.4, "p": 0.4, "available": "sun"}
    roof = following | {"name": "roof", "rating_pu": 0.2, "p": 0.05}
    fuse = {"trips": [{"i_above": 0.25, "after_s": 0.1}], "reclose_s": 1}
    return {
        "name": "microgrid",
        "base": BASE,
        "run": {"start": "steady", "record": ["loads", "sources"]},
        "buses": named("plant", "town"),
        "inverters": [battery, solar, roof | {"trips": [{"i_above": 0.8, "after_s": 0.5}]}],
        "generators": [{"name": "diesel", "bus": "plant", "p": 0.2}],
        "sources": [{"name": "utility", "bus": "town", "r_pu": 0.02, "x_pu": 0.2, "closed": False}],
        "lines": [line("plant", "town", 0.02, 0.06)],
        "loads": [
            {"name": "homes", "bus": "town", "p": 0.5, "q": 0.1, "profile": "use"},
            {"name": "pump", "bus": "town", "p": 0.1, **fuse},
        ],
        "profiles": [
            {"name": "sun", "time_s": [0, 2, 3, 6], "values": [0.6, 0.7, 0.2, 0.5]},
            {"name": "use", "time_s": [0, 5], "values": [1, 1.2]},
        ],
        "secondary": {},
    } | tables


def largest_difference(first, second):
    rows = min(len(first.time_s), len(second.time_s))
    assert rows > 1
    assert np.array_equal(first.time_s[:rows], second.time_s[:rows])
    return max(abs(first[key][:rows] - second[key][:rows]).max() for key in "pqvi")


def assert_replays(path):
    recording = dvoc.read_recording(path)
    replay = dvoc.simulate(path.with_suffix(".replay.toml"))
    assert len(replay.time_s) >= len(recording.time_s)
    assert largest_difference(recording, replay) < 1e-6
    return recording


def inverter(name, **wanted):
    """A condition on a state."""
    return lambda state: all(state["inverters"][name].get(k) == x for k, x in wanted.items())
