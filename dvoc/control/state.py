"""The form of a model's state, learnt by trying the model once with each set of keys."""

import cmath
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from numbers import Complex, Real
from typing import Any

from dvoc.common.errors import InputError
from dvoc.control.mistakes import mistake, place_of
from dvoc.control.model import Model, State, keys_of

MOST_STATES = 200
_TURN_RAD = 0.5
_MOST_REMEMBERED = 10_000
_forms: dict[object, "Form"] = {}


@dataclass(frozen=True)
class Form:
    is_complex: tuple[bool, ...]
    is_phasor: tuple[bool, ...]
    is_angle: tuple[bool, ...]
    """Phasors and angles are the entries that turn with the voltage."""
    entries: Callable[[State], Sequence[complex]]
    """Those of a state or a rate."""
    state_at: Callable[[Any, int], State]
    """The state whose entries are in a sequence, from an index on."""


def form_of(model: Model) -> Form:
    """Raises `InputError`, at the model's own line, if it fails or does not fit the interface."""
    key = type(model), repr([getattr(model, name) for name in keys_of(type(model))])
    if key not in _forms:
        if len(_forms) > _MOST_REMEMBERED:
            _forms.clear()
        _forms[key] = _learn(model)
    return _forms[key]


def reader(kind: Any, make: Callable[..., Any] | None = None) -> Any:
    """A function of a sequence of complex numbers and an index, which reads a value from there on.

    A kind is a type of number, a tuple of kinds, or the source of a constant. Numba needs each
    entry of a mixed tuple to be spelt out, so the source is generated.
    """
    words = {complex: "complex({})", float: "{}.real", int: "int({}.real)", bool: "{}.real != 0"}
    places = (f"x[at + {k}]" for k in count())

    def source(kind: Any) -> str:
        if isinstance(kind, tuple):
            return f"({''.join(f'{source(entry)}, ' for entry in kind)})"
        return kind if isinstance(kind, str) else words[kind].format(next(places))

    return _function("x, at", "make" * bool(make) + source(kind), make=make)


def _function(arguments: str, body: str, **scope: object) -> Any:
    return eval(f"lambda {arguments}: {body}", {"__name__": __name__, **scope})


def _learn(model: Model) -> Form:
    v, i, turn = complex(0.9 * model.v_set, 0.1), 0.3 - 0.1j, cmath.rect(1, _TURN_RAD)
    state = _tried(model, model.start, v, i, 0.001)
    first = _numbers(model.start, state)
    turned = _numbers(model.start, _tried(model, model.start, v * turn, i * turn, 0.001), state)
    rate = _numbers(model.rate, _tried(model, model.rate, state, i), state)
    black = _numbers(model.black_start, _tried(model, model.black_start), state)
    if not isinstance(voltage := _tried(model, model.voltage, state), Complex):
        raise InputError(f"{place_of(model.voltage)}: voltage() gives {_kind(voltage)}, no number")
    is_complex = tuple(not isinstance(x, Real) for x in first)
    for method, values in ((model.rate, rate), (model.black_start, black)):
        for k, value in enumerate(values):
            if not is_complex[k] and not isinstance(value, Real):
                raise InputError(
                    f"{place_of(method)}: entry {k} from {method.__name__}() is complex, "
                    "and that from start() is real"
                )
    pairs = list(zip(first, turned, strict=True))
    return _form(
        type(state) if isinstance(state, tuple) else None,
        is_complex,
        tuple(a != 0 and cmath.isclose(b, a * turn) for a, b in pairs),
        tuple(cmath.isclose(b - a, _TURN_RAD) for a, b in pairs),
    )


@lru_cache(maxsize=256)
def _form(container: type | None, is_complex: tuple[bool, ...], *turning: tuple[bool, ...]) -> Form:
    """One object for all that are alike, so that they share their machine code."""
    kinds = tuple(complex if x else float for x in is_complex)
    parts = [f"x[{k}]" for k in range(len(kinds))] if container else ["x"]
    return Form(
        is_complex,
        turning[0],
        turning[1],
        entries=_function("x", f"({''.join(f'complex({part}), ' for part in parts)})"),
        state_at=reader(
            kinds if container else kinds[0], container if hasattr(container, "_fields") else None
        ),
    )


def _tried(model: Model, method: Callable[..., Any], *arguments: object) -> Any:
    try:
        return method(*arguments)
    except Exception as error:
        raise InputError(str(mistake(error, type(model), place_of(method)))) from None


def _numbers(method: Callable[..., Any], value: Any, like: Any = None) -> tuple[Any, ...]:
    entries = value if isinstance(value, tuple) else (value,)
    place = f"{place_of(method)}: {method.__name__}() gives {_kind(value)}"
    if not 0 < len(entries) <= MOST_STATES or not all(isinstance(x, Complex) for x in entries):
        raise InputError(f"{place}; a state is a number, or a tuple of up to {MOST_STATES} numbers")
    if like is not None and _kind(value) != _kind(like):
        raise InputError(f"{place}, and the state from start() is {_kind(like)}")
    return entries


def _kind(value: Any) -> str:
    if isinstance(value, tuple):
        return f"a tuple of {len(value)}"
    return (
        "a number"
        if isinstance(value, Complex)
        else "None"
        if value is None
        else f"a {type(value).__name__}"
    )
