"""How a file writes its times, and what it was read as. Light, since every scenario needs it."""

from array import array
from datetime import datetime, timedelta, timezone
from typing import NamedTuple

DAY_S = 86_400
UNITS_S = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": DAY_S}
UNIT_NAMES = {
    name: unit
    for unit, names in {
        "ns": "ns nanosecond nanoseconds",
        "us": "us µs μs microsecond microseconds",
        "ms": "ms millis millisecond milliseconds",
        "s": "s sec secs second seconds sekunde sekunden",
        "min": "min mins minute minutes minuten minuto",
        "h": "h hr hrs hh he hoy hour hours stunde stunden heure hora ora uur",
        "d": "d dd dy doy day days tag jour día dia giorno dag",
    }.items()
    for name in names.split()
}
UNIX_TIMES_S = (6e8, 4e9)
"""From 1989 to 2096."""


class Notation(NamedTuple):
    """A profile's keys for what a file may leave in doubt. None leaves it to the file."""

    column: str | int | None
    time_column: str | int | None
    time_unit: str | None
    step_s: float | None
    date_order: str | None
    time_zone: str | None
    decimal: str | None
    missing: float | None
    max_gap_s: float | None


class Start(NamedTuple):
    """When a file's first row is, as far as the file says."""

    moment: datetime
    """On the file's own clock."""
    offset_s: float | None
    has_year: bool = True
    has_date: bool = True

    @classmethod
    def at_clock(cls, clock_s: float) -> "Start":
        moment = datetime.min + timedelta(0, clock_s % DAY_S)
        return cls(moment, None, has_year=False, has_date=False)

    @property
    def clock_s(self) -> float:
        return (self.moment - datetime.min).total_seconds() % DAY_S

    def __str__(self) -> str:
        text = f"{self.moment:%H:%M:%S}".removesuffix(":00")
        if self.has_year:
            text = f"{self.moment.date()} {text}"
        elif self.has_date:
            text = f"{self.moment.day} {self.moment:%b} {text}"
        if self.offset_s is None:
            return text
        return f"{text} {timezone(timedelta(0, self.offset_s))}"


class Series(NamedTuple):
    """What a file was read as."""

    times: "array[float]"
    values: "array[float]"
    start: Start | None
    summary: str
    warnings: dict[str, str]
    """Each under the key that it is about."""


def duration(seconds: float) -> str:
    """In seconds, as the keys take it, and in a larger unit if it is long."""
    text = f"{seconds:.10g} s"
    if seconds >= 3 * DAY_S:
        return f"{text} ({seconds / DAY_S:.5g} days)"
    return f"{text} ({seconds / 3600:.4g} h)" if seconds >= 3600 else text
