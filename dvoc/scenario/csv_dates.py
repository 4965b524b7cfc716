"""Timestamps and clock times, as seconds on a clock that summer time does not move."""

import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from dvoc.scenario.csv_cells import CLOCK, LONGEST_CELL, STAMP, Column
from dvoc.scenario.profile_file import DAY_S

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH_NUMBERS = {name: number for number, name in enumerate(_MONTHS.split(), 1)}
_ZONES = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "bst": 1,
    "wet": 0,
    "west": 1,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
}
_MOST_OFFSETS = 3


def clock_times(column: Column) -> list[float]:
    """A clock that falls by half a day or more has passed midnight."""
    times: list[float] = []
    days_s = 0
    for index, cell in enumerate(column.cells):
        # Without a date, what follows a hyphen is the end of an interval, and no offset.
        start = cell.partition("-")[0].strip()
        if not start or start.isdigit() or not (clock := _clock(start)):
            raise column.error(index, "is not a clock time, as the first row is")
        time_s = clock[0] - (clock[1] or 0)
        if times and times[-1] - (days_s + time_s) >= DAY_S / 2:
            days_s += DAY_S
        times.append(days_s + time_s)
    return times


class Timestamps:
    """A column's dates and clock times. Few of either differ, so each is parsed once."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self._dates: list[str] = []
        self._clocks: list[float] = []
        self._is_local = True
        self.first_rows: dict[str, int] = {}
        """The index at which each date first appears."""
        offsets: set[float | None] = set()
        for index, cell in enumerate(column.cells):
            stamp = STAMP.fullmatch(cell)
            if not stamp or not (clock := _clock(stamp["clock"])) or clock[0] > DAY_S:
                raise column.error(index, "is not a date and time, as the first row is")
            time_s, offset_s = clock
            if offset_s not in offsets:
                offsets.add(offset_s)
                self._is_local = None in offsets
                if self._is_local and len(offsets) > 1:
                    raise column.error(
                        index, "and the first row must both have an offset, or neither"
                    )
                if len(offsets) > _MOST_OFFSETS:
                    raise column.error(index, "has yet another offset; write an interval as a - b")
            self.first_rows.setdefault(day := stamp["date"], index)
            self._dates.append(day)
            self._clocks.append(time_s - (offset_s or 0))

    def orders(self, given: str | None) -> list[str]:
        """The orders of day, month and year in which all the dates exist."""
        orders = [given] if given else _possible_orders(self._dates[0])
        failures = {
            order: next((row for x, row in self.first_rows.items() if not _day(x, order)), None)
            for order in orders
        }
        if fitting := [order for order, row in failures.items() if row is None]:
            return fitting
        order = max(failures, key=lambda order: failures[order] or 0)
        raise self.column.error(failures[order] or 0, f'is not a date in the order "{order}"')

    def times(self, order: str, time_zone: str | None) -> list[float]:
        days_s = {text: _day(text, order) * DAY_S for text in self.first_rows}
        # Counted from the first day, fractions of a second keep their digits.
        origin_s = days_s[self._dates[0]]
        pairs = zip(self._dates, self._clocks, strict=True)
        times = [days_s[day] - origin_s + clock_s for day, clock_s in pairs]
        if not (time_zone and self._is_local):
            return times
        try:
            return _universal(times, datetime.fromordinal(origin_s // DAY_S), ZoneInfo(time_zone))
        except OverflowError:
            raise self.column.error(-1, "is beyond the calendar") from None


def _possible_orders(text: str) -> list[str]:
    fields = re.findall(r"\d+", text)
    if len(fields[0]) >= 4:
        return ["ymd"]
    if len(fields) < 3 or "." in text:
        return ["dmy"]
    return ["dmy", "mdy"] if len(fields[2]) == 4 else ["dmy", "mdy", "ymd"]


def _day(text: str, order: str) -> int:
    """Its ordinal, or 0 if there is no such day. The order settles only what is in doubt."""
    fields = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.findall(r"\d+", text)
    if name := re.search(r"[^\W\d]{3,}", text):
        fields.append(str(_MONTH_NUMBERS.get(name[0][:3].lower(), 0)))
        order = "dym"
    elif len(fields[0]) == 4:
        order = "ymd"
    year, month, day = (int(fields[order.index(letter)]) for letter in "ymd")
    try:
        return date(year + 2000 * (year < 100), month, day).toordinal()
    except ValueError:
        return 0


@lru_cache(maxsize=2**12)
def _clock(text: str) -> tuple[float, float | None] | None:
    """The seconds since midnight, and the offset from UTC if it has one."""
    if len(text) > LONGEST_CELL or not (clock := CLOCK.fullmatch(text.strip() or "0")):
        return None
    hour = int(clock["hour"])
    if half := clock["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half in "pP")
    second = float((clock["second"] or "0").replace(",", "."))
    offset_h: float | None = _ZONES.get((clock["zone"] or "").lower())
    if sign := clock["sign"]:
        offset_h = (int(clock["hours"]) + int(clock["minutes"] or 0) / 60) * (-1) ** (sign != "+")
    time_s = 3600 * hour + 60 * int(clock["minute"] or 0) + second
    return time_s, None if offset_h is None else round(3600 * offset_h)


def _universal(local_times: Iterable[float], origin: datetime, zone: ZoneInfo) -> list[float]:
    """Where the clocks change, a time means the first instant it can, after the row before."""

    def offset_s(moment: datetime) -> float:
        return (zone.utcoffset(moment) or timedelta()).total_seconds()

    times: list[float] = []
    offset = 0.0
    for local_s in local_times:
        moment = origin + timedelta(0, local_s)
        if not times:
            offset = offset_s(moment)
        elif offset_s(moment) != offset or local_s - offset <= times[-1]:
            # A meter that stamps the end of each interval writes 03:00 in the old time.
            moments = moment, moment.replace(fold=1), moment - timedelta(0, 1)
            later = [x for x in map(offset_s, moments) if local_s - x > times[-1]]
            offset = max(later, default=offset)
        times.append(local_s - offset)
    return times
