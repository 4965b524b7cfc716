"""What the first release wrote, and how to compare today's with it. See tests/cases/README.md."""

import json
from pathlib import Path

import numpy as np

import dvoc

STORED = Path(__file__).parents[1] / "cases" / "format-1"
_JSON_TYPES = {
    bool: ["boolean"],
    int: ["integer", "number"],
    float: ["number"],
    str: ["string"],
    list: ["list"],
    dict: ["object"],
    type(None): [],
}


def stored_json(name):
    return json.loads((STORED / name).read_text(encoding="utf-8"))


def shape(path, value):
    """Facts on the keys and types of a JSON value. A null may later have any type."""
    facts = {path} | {f"{path}: {name}" for name in _JSON_TYPES[type(value)]}
    if isinstance(value, dict):
        return facts.union(*(shape(f"{path}.{key}", x) for key, x in value.items()))
    if isinstance(value, list):
        return facts.union(*(shape(f"{path}[]", x) for x in value))
    return facts


def assert_keeps(surface, facts):
    released = (STORED / "surface" / f"{surface}.txt").read_text(encoding="utf-8").splitlines()
    lost = sorted(set(released) - set(facts))
    assert not lost, "true of the release, and not today:\n" + "\n".join(lost)


def assert_repeats(recording, path):
    stored = dvoc.read_recording(path)
    assert recording.inverters == stored.inverters
    np.testing.assert_array_equal(recording.time_s, stored.time_s)
    error = recording.readings - stored.readings
    error[..., 1] = np.angle(np.exp(1j * error[..., 1]))  # The angles π and −π are one.
    np.testing.assert_allclose(error, 0, atol=1e-7)
