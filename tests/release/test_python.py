"""The names of docs/python.md."""

import inspect
import json
import tomllib
from collections.abc import Mapping

import numpy as np
import pytest

import dvoc
from tests.release.stored import STORED, assert_keeps, shape, stored_json

# Later releases may find more to warn of.
pytestmark = pytest.mark.filterwarnings("ignore")

THREE_INVERTER = STORED / "scenarios/three-inverter.toml"


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    optional = [x for x in parameters if x.default is not x.empty]
    named = [x for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    yield f"{name} requires ({', '.join(x.name for x in named if x not in optional)})"
    yield from (f"{name}({x.name}) defaults to {x.default!r}" for x in optional)
    for place, x in enumerate(named):
        if x.kind != x.KEYWORD_ONLY:
            yield f"{name}({x.name}) is argument {place}"
        if x.kind != x.POSITIONAL_ONLY:
            yield f"{name}({x.name}) is a keyword"


def names():
    for name in dvoc.__all__:
        thing = getattr(dvoc, name)
        if inspect.isclass(thing):
            builtin = [x.__name__ for x in thing.__mro__ if x.__module__ == "builtins"]
            yield from (f"{name} derives from {base}" for base in builtin)
        elif callable(thing):
            yield from signature(name, thing)
    report = dvoc.check(THREE_INVERTER)
    yield from signature("Report.to_dict", report.to_dict)
    yield from signature("Report.suggested_gains.applied_to", report.suggested_gains.applied_to)


def attributes(thing, like):
    """An object as JSON, by the names that a stored value has."""
    if isinstance(thing, complex):
        return [thing.real, thing.imag]
    if isinstance(like, list):
        return [attributes(x, other) for x, other in zip(thing, like, strict=True)]
    if isinstance(like, dict):
        get = thing.__getitem__ if isinstance(thing, Mapping) else lambda key: getattr(thing, key)
        return {key: attributes(get(key), x) for key, x in like.items()}
    return thing


def test_names_and_signatures():
    assert_keeps("python", names())


def test_a_scenario_has_its_attributes_and_defaults():
    path, stored = STORED / "every-key.toml", stored_json("surface/scenario.json")
    for scenario in dvoc.load_scenario(path), dvoc.parse_scenario(tomllib.loads(path.read_text())):
        assert isinstance(scenario, dvoc.Scenario)
        assert attributes(scenario, stored) == stored
        with pytest.raises((AttributeError, TypeError, ValueError)):
            scenario.name = "other"


def test_a_report_has_its_attributes():
    stored = stored_json("surface/report.json")
    report = dvoc.check(THREE_INVERTER)
    assert isinstance(report, dvoc.Report)
    assert isinstance(report.operating_points[0].eigenvalues[0], complex)
    assert isinstance(report.suggested_gains.applied_to(dvoc.load_scenario()), dvoc.Scenario)
    del stored["warnings"]
    assert all(isinstance(text, str) for text in report.warnings)
    for plain in attributes(report, stored), report.to_dict():
        assert not shape("report", stored) - shape("report", json.loads(json.dumps(plain)))


def test_a_recording_has_its_attributes():
    recording = dvoc.simulate(STORED / "scenarios/sources.toml", duration_s=0.5)
    assert isinstance(recording, dvoc.Recording)
    assert recording.inverters == ("a", "b")
    assert (recording.time_s.shape, recording.readings.shape) == ((11,), (11, 2, 6))
    assert isinstance(recording.warnings, tuple)
    assert any("stiff" in text for text in recording.warnings)


def test_the_clarke_transform_keeps_its_convention():
    assert dvoc.clarke(3, 1, -1) == pytest.approx((2 + 2j / np.sqrt(3), 1))
    assert dvoc.inverse_clarke(2 + 2j / np.sqrt(3), 1) == pytest.approx((3, 1, -1))


def test_errors_keep_their_kinds():
    with pytest.raises(dvoc.InputError):
        dvoc.parse_scenario({"name": "empty"})
    with pytest.raises(dvoc.RunError):
        dvoc.simulate(STORED / "diverging.toml")
