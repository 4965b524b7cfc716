"""Live commands, as far as the library reads them."""

import json
import re
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dvoc
from dvoc.scenario.checks import check_event
from dvoc.scenario.commands import MAX_COMMAND_BYTES, parse_command
from dvoc.scenario.events import EVENT_TYPES
from dvoc.scenario.files import read_scenario

GRID = read_scenario("cigre-lv")


def event_of(payload):
    event = parse_command(payload if isinstance(payload, bytes) else json.dumps(payload).encode())
    event = event.event(GRID)
    check_event(GRID, event)
    return event


@pytest.mark.parametrize(
    ("target", "key", "written", "per_unit"),
    [
        ("wind", "p", "20kW", 0.2),
        ("wind", "p", " -0.05 MW ", -0.5),
        ("wind", "p", "0.3pu", 0.3),
        ("wind", "q", "15 kVAr", 0.15),
        ("wind", "v", "420V", 1.05),
        ("utility", "v", "19kV", 0.95),
    ],
)
def test_units_are_converted_on_the_targets_base(target, key, written, per_unit):
    assert event_of({"target": target, key: written}).changes == {key: pytest.approx(per_unit)}


@pytest.mark.parametrize(
    ("payload", "message"),
    [
        (b"{", "not JSON"),
        (b"\xff", "not JSON"),
        (b"[1]", "a command is a JSON object"),
        (b"[" * 50_000, "nested too deeply" if sys.version_info < (3, 14) else "the command is"),
        (b" " * (MAX_COMMAND_BYTES + 1), "beyond the limit of 131,072"),
        (b'{"target": "wind", "p": NaN}', "p: must be a finite number"),
        ({"id": [1], "target": "wind", "p": 0}, "id: must be an integer, or text"),
        ({"target": "wind", "p": "5mW"}, '"5mW" is not a number in pu, W, kW or MW'),
        ({"target": "wind", "p": "5kV"}, '"5kV" is not a number'),
        ({"target": "wind", "p": "0,5"}, '"0,5" is not a number'),
        ({"target": "wind", "p": "1MW"}, 'beyond the rating of "wind"'),
        ({"target": "wnd", "p": 0}, 'did you mean "wind"?'),
        ({"traget": "wind", "p": 0}, 'traget: unknown key; did you mean "target"?'),
        ({"type": "dispatch", "p": {"wnd": 0}}, 'p: no inverter "wnd"'),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_command_is_refused_with_its_cause(payload, message):
    with pytest.raises(dvoc.InputError, match=re.escape(message)):
        event_of(payload)


WORDS = st.sampled_from([*EVENT_TYPES, "wind", "utility", "transformer", "R1", "1kW", "1e999V"])
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.text('a"\n\0é', max_size=5)
    | WORDS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=3,
)
KEYS = st.sampled_from(["id", *{key: 0 for x in EVENT_TYPES.values() for key in x.model_fields}])


@settings(max_examples=150)
@given(st.binary() | st.dictionaries(KEYS, VALUES, max_size=4))
def test_any_payload_is_an_event_or_a_refusal_that_can_be_sent_back(payload):
    try:
        assert event_of(payload).type in EVENT_TYPES
    except dvoc.InputError as error:
        assert 0 < len(str(error).encode()) < 4000
