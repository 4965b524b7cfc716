"""One event model for scenario files, MQTT, the command line and the console."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from dvoc.common.errors import quoted, suggestion
from dvoc.scenario.fields import Flag, Name, NonNegative, Number, Positive, Table, keyword

WAITING = "it waits for a live bus"
"""The one cause of an `Open` that is no trip."""


class Timed(Table):
    at_s: NonNegative | None = None
    """Grid time. In a command, none means now."""


class Set(Timed):
    type: Literal["set"] = "set"
    target: Name
    p: Number | None = None
    q: Number | None = None
    v: NonNegative | None = None
    f_hz: Positive | None = None
    phase_jump_deg: Number | None = None
    r_pu: NonNegative | None = None
    x_pu: NonNegative | None = None
    ramp_s: NonNegative | None = None

    @property
    def changes(self) -> dict[str, float]:
        keys = ("p", "q", "v", "f_hz", "phase_jump_deg", "r_pu", "x_pu")
        return {key: value for key in keys if (value := getattr(self, key)) is not None}

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not self.changes:
            raise ValueError(
                "nothing to set: give p, q or v (a source: v, f_hz, phase_jump_deg, r_pu, x_pu)"
            )
        if self.ramp_s and self.phase_jump_deg is not None:
            raise ValueError("ramp_s: a phase jump takes no time; give it an event of its own")
        return self

    def __str__(self) -> str:
        values = " ".join(f"{key}={x:.6g}" for key, x in self.changes.items())
        return f"set {self.target} {values}" + (f" over {self.ramp_s:g} s" if self.ramp_s else "")


class Open(Timed):
    type: Literal["open"] = "open"
    target: Name
    cause: Annotated[str, Field(strict=True, max_length=200)] | None = None
    """Why the emulator tripped it. A trip happens whatever it does to the grid."""

    def __str__(self) -> str:
        return f"open {self.target}" + (f": {self.cause}" if self.cause else "")


class Close(Timed):
    type: Literal["close"] = "close"
    target: Name
    timeout_s: Annotated[NonNegative, Field(le=600)] = 10.0
    """How long to wait for synchronism between two live islands."""
    steer: Flag = False

    @model_validator(mode="before")
    @classmethod
    def _steering_takes_longer(cls, table: Any) -> Any:
        is_steered = isinstance(table, dict) and table.get("steer") is True
        return {"timeout_s": 40.0} | table if is_steered else table

    def __str__(self) -> str:
        return f"close {self.target}" + ", steered" * self.steer


class Fault(Timed):
    type: Literal["fault"] = "fault"
    target: Name
    r_pu: NonNegative
    x_pu: NonNegative = 0.0
    duration_s: Positive

    def __str__(self) -> str:
        impedance = f"{self.r_pu:g}{self.x_pu:+g}j"
        return f"fault at {self.target} through {impedance} pu for {self.duration_s:g} s"


class Dispatch(Timed):
    type: Literal["dispatch"] = "dispatch"
    p: dict[Name, Number] = Field(default_factory=dict)
    v: dict[Name, Positive] = Field(default_factory=dict)

    def __str__(self) -> str:
        return "dispatch"


EVENT_TYPES: dict[str, type[Timed]] = {
    "set": Set,
    "open": Open,
    "close": Close,
    "fault": Fault,
    "dispatch": Dispatch,
}


def _with_type(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    kind = str(keyword(table.get("type", "set")))
    if kind not in EVENT_TYPES:
        raise ValueError(f"type: no event type {quoted(kind)}{suggestion(kind, EVENT_TYPES)}")
    return {**table, "type": kind}


Action = Set | Open | Close | Fault
"""An event that the plant carries out as it is. A dispatch is first planned into `Set`s."""

Event = Annotated[Action | Dispatch, Field(discriminator="type"), BeforeValidator(_with_type)]
