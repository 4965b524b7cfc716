"""Protection: the conditions on which a part's breaker opens."""

from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import Field, PlainSerializer, WrapValidator, model_validator

from dvoc.common.errors import quoted
from dvoc.common.fields import AnyCase, Flag, NonNegative, Positive, Table, keyword

CONDITIONS = ("v_below", "v_above", "f_hz_below", "f_hz_above", "i_above")
MOST_TRIPS = 32
_StandardName = Literal["ieee1547-iii"]
(_IEEE_1547,) = get_args(_StandardName)
# IEEE 1547-2018, category III, at 60 Hz.
_STANDARD = (
    ("v_above", 1.2, 0.16),
    ("v_above", 1.1, 13.0),
    ("v_below", 0.88, 21.0),
    ("v_below", 0.5, 2.0),
    ("f_hz_above", 62.0, 0.16),
    ("f_hz_above", 61.2, 300.0),
    ("f_hz_below", 58.5, 300.0),
    ("f_hz_below", 56.5, 0.16),
)


class Trip(Table):
    v_below: Positive | None = None
    """Under-voltage at its bus."""
    v_above: Positive | None = None
    """Over-voltage at its bus."""
    f_hz_below: Positive | None = None
    """Under-frequency at its bus."""
    f_hz_above: Positive | None = None
    """Over-frequency at its bus."""
    i_above: Positive | None = None
    """Over-current; a unit's is on its rating."""
    after_s: NonNegative
    """How long the one condition must hold."""

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        given = [key for key in CONDITIONS if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(f"give exactly one of {', '.join(CONDITIONS)}")
        return self


class Setting(NamedTuple):
    condition: str
    limit: float
    after_s: float

    def __str__(self) -> str:
        quantity, _, side = self.condition.rpartition("_")
        name = {"v": "voltage", "f_hz": "frequency", "i": "current"}[quantity]
        unit = "Hz" if quantity == "f_hz" else "pu"
        return f"{name} {side} {self.limit:.6g} {unit} for {self.after_s:g} s"


_AsWritten = Annotated[list[Trip], Field(max_length=MOST_TRIPS)] | Annotated[_StandardName, AnyCase]


def _list_or_name(value: Any, as_list: Any) -> Any:
    if not isinstance(value, str):
        return as_list(value)
    if keyword(value) != _IEEE_1547:
        raise ValueError(f'{quoted(value)} is not known; give a list, or "{_IEEE_1547}"')
    return _IEEE_1547


def _as_written(trips: Any) -> Any:
    return trips if isinstance(trips, str) else [x.model_dump(exclude_none=True) for x in trips]


class Protected(Table):
    """A part with a breaker."""

    closed: Flag = True
    """The breaker's state at the start."""
    trips: Annotated[
        tuple[Trip, ...],
        Field(max_length=MOST_TRIPS),
        WrapValidator(_list_or_name, json_schema_input_type=_AsWritten),
        PlainSerializer(_as_written),
    ] = ()
    """Its relays: a list of conditions, or the name of a standard's table."""
    reclose_s: NonNegative | None = None
    """After a trip, it closes again when no condition has held for this long."""

    def settings(self, nominal_hz: float) -> list[Setting]:
        if isinstance(self.trips, str):
            return [
                Setting(key, limit * (nominal_hz / 60 if "hz" in key else 1), after_s)
                for key, limit, after_s in _STANDARD
            ]
        return [
            Setting(key, limit, trip.after_s)
            for trip in self.trips
            for key in CONDITIONS
            if (limit := getattr(trip, key)) is not None
        ]
