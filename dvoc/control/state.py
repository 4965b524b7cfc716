"""The form of a model's state, learnt by trying the model once with each set of keys."""

import cmath
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from numbers import Complex, Real
from typing import Any, NamedTuple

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
    turned: Callable[[State, State, float], State]
    """A rate, with the state's phasors and angles turning faster by so many rad/s."""


def form_of(model: Model) -> Form:
    """Raises `InputError`, at the model's own line, if it fails or does not fit the interface."""
    key = type(model), _keys(model)
    if key not in _forms:
        if len(_forms) > _MOST_REMEMBERED:
            _forms.clear()
        _forms[key] = _learn(model)
    return _forms[key]


class Made(NamedTuple):
    """The kind of a value that `make` makes from a tuple of these kinds."""

    make: Any
    kinds: tuple[Any, ...]


def reader(kind: Any, *more: str) -> Any:
    """A function of a sequence of complex numbers and an index, which reads a value from there on.

    A kind is a type of number, a tuple of kinds, a `Made`, or the source of a value. Numba needs
    each entry of a mixed tuple to be spelt out, so the source is generated. The function takes
    `more` arguments for such sources to name.
    """
    words = {complex: "complex({})", float: "{}.real", int: "int({}.real)", bool: "{}.real != 0"}
    places = (f"x[at + {k}]" for k in count())
    makers: dict[str, Any] = {}

    def source(kind: Any) -> str:
        if isinstance(kind, Made):
            makers[name := f"make{len(makers)}"] = kind.make
            entries = source(kind.kinds)
            return name + (entries if isinstance(kind.make, type) else f"({entries})")
        if isinstance(kind, tuple):
            return _tuple(map(source, kind))
        return kind if isinstance(kind, str) else words[kind].format(next(places))

    return _function(", ".join(["x", "at", *more]), source(kind), **makers)


def _tuple(sources: Iterable[str]) -> str:
    return f"({''.join(f'{source}, ' for source in sources)})"


def _function(arguments: str, body: str, **scope: object) -> Any:
    return eval(f"lambda {arguments}: {body}", {"__name__": __name__, **scope})


def _keys(model: Model) -> str:
    values = [getattr(model, name) for name in keys_of(type(model))]
    return repr([_keys(x) if isinstance(x, Model) else x for x in values])


def _learn(model: Model) -> Form:
    v, i, turn = complex(0.9 * model.v_set, 0.1), 0.3 - 0.1j, cmath.rect(1, _TURN_RAD)
    state = _tried(model, model.start, v, i, 0.001)
    first = _numbers(model.start, state)
    turned = _numbers(model.start, _tried(model, model.start, v * turn, i * turn, 0.001), state)
    others = [
        (method, _numbers(method, _tried(model, method, *arguments), state))
        for method, arguments in (
            (model.rate, (state, i)),
            (model.black_start, ()),
            (model.synchronised, (v, i, 0.001)),
        )
    ]
    for output, kind in ((model.voltage, Complex), (model.slip, Real)):
        if not isinstance(value := _tried(model, output, state), kind):
            place = f"{place_of(output)}: {output.__name__}()"
            wanted = "real number" if kind is Real else "number"
            raise InputError(f"{place} gives {_kind(value)}, no {wanted}")
    for method, values in others:
        for k, value in enumerate(values):
            if isinstance(first[k], Real) and not isinstance(value, Real):
                raise InputError(
                    f"{place_of(method)}: entry {k} from {method.__name__}() is complex, "
                    "and that from start() is real"
                )
    pairs = list(zip(first, turned, strict=True))
    return _form(
        _shape(state),
        tuple(a != 0 and cmath.isclose(b, a * turn) for a, b in pairs),
        tuple(cmath.isclose(b - a, _TURN_RAD) for a, b in pairs),
    )


def _shape(state: State) -> Any:
    """Its kind, as `reader` takes it."""
    if not isinstance(state, tuple):
        return float if isinstance(state, Real) else complex
    kinds = tuple(map(_shape, state))
    return Made(type(state), kinds) if hasattr(state, "_fields") else kinds


@lru_cache(maxsize=256)
def _form(shape: Any, is_phasor: tuple[bool, ...], is_angle: tuple[bool, ...]) -> Form:
    """One object for all that are alike, so that they share their machine code."""
    leaves: list[tuple[str, type]] = []

    def turned(kind: Any, path: str) -> str:
        if isinstance(kind, tuple):
            kinds = kind.kinds if isinstance(kind, Made) else kind
            return _tuple([turned(entry, f"{path}[{k}]") for k, entry in enumerate(kinds)])
        index = len(leaves)
        leaves.append((path, kind))
        if is_phasor[index]:
            return f"rate{path} + 1j * w * x{path}"
        return f"rate{path} + w" if is_angle[index] else f"rate{path}"

    faster = _function("rate, x, w", turned(shape, ""))
    return Form(
        tuple(kind is complex for _, kind in leaves),
        is_phasor,
        is_angle,
        entries=_function("x", _tuple(f"complex(x{path})" for path, _ in leaves)),
        state_at=reader(shape),
        turned=faster,
    )


def _tried(model: Model, method: Callable[..., Any], *arguments: object) -> Any:
    try:
        return method(*arguments)
    except BaseException as error:
        raise InputError(str(mistake(error, type(model), place_of(method)))) from None


def _numbers(method: Callable[..., Any], value: Any, like: Any = None) -> tuple[Any, ...]:
    entries = _flat(value)
    place = f"{place_of(method)}: {method.__name__}() gives {_kind(value)}"
    if not 0 < len(entries) <= MOST_STATES or not all(isinstance(x, Complex) for x in entries):
        raise InputError(f"{place}; a state is a number, or a tuple of up to {MOST_STATES} numbers")
    if like is not None and _nesting(value) != _nesting(like):
        raise InputError(f"{place}, and the state from start() is {_kind(like)}")
    return entries


def _flat(value: Any) -> tuple[Any, ...]:
    return tuple(x for part in value for x in _flat(part)) if isinstance(value, tuple) else (value,)


def _nesting(value: Any) -> Any:
    return tuple(map(_nesting, value)) if isinstance(value, tuple) else None


def _kind(value: Any) -> str:
    if isinstance(value, tuple):
        return f"a tuple of {len(value)}"
    if isinstance(value, Complex):
        return "a number"
    return "None" if value is None else f"a {type(value).__name__}"
