"""A column of a CSV file, and how numbers, dates and clock times look in its cells."""

import re
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from dvoc.common.errors import InputError, quoted

LONGEST_CELL = 100
"""Of a time or a number. On much longer text these patterns would be slow."""
_WORD = r"[^\W\d_]{3,9}\.?"
STAMP = re.compile(
    rf"""(?:[^\W\d_]{{2,10}}\.?,?\ (?=\d+\W+\w+\W+\d{{4}}|\d{{4}}-|{_WORD}\ ))?  # a weekday
    (?P<date>
        \d{{1,4}}(?:-\d\d?-|/\d\d?/|\.\ ?\d\d?\.\ ?)(?:\d{{4}}|\d\d?)(?!\d)
      | \d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_WORD}[-/, ]{{0,2}}(?:\d{{4}}|\d\d)(?![\d:])
      | {_WORD}[- ]\d\d?(?:st|nd|rd|th)?[-, ]{{1,2}}\d{{4}}
      | (?:19[789]|20[0-9])\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?=(?:\d\d){{0,3}}(?:$|[T :]))
    )(?:\ at\ |[T\s,:_]*)(?P<clock>.*)""",
    re.VERBOSE | re.DOTALL,
)
CLOCK = re.compile(
    r"""(?P<hour>\d{1,4}(?=:)|\d\d?)
    (?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?
    \s*(?:(?P<half>[ap])\.?\ ?m\b\.?|uhr|h\b)?
    \s*\(?(?P<zone>[a-z]{1,5})?(?:(?P<sign>[-+−])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?\)?
    (?:\s+[-–]\s.*|–.*|\[[\w/+-]+\])?  # the end of an interval, or the name of the zone""",
    re.VERBOSE | re.IGNORECASE,
)
UNIT = r"(?:%|s|pu|[kKMm]?(?:Wh?|VA|var))?"
_NUMBER = re.compile(rf"[-+−(]?[.,]?\d[\d.,'’\s]*+(?:[eE][-+−]?\d+)?[-)]?\s*{UNIT}")


class Kind(Enum):
    EMPTY = auto()
    TEXT = auto()
    NUMBER = auto()
    CLOCK = auto()
    DATE = auto()
    STAMP = auto()


def kind_of(cell: str) -> Kind:
    if not (cell := cell.strip()):
        return Kind.EMPTY
    if len(cell) > LONGEST_CELL:
        return Kind.TEXT
    if stamp := STAMP.fullmatch(cell):
        return Kind.STAMP if stamp["clock"] else Kind.DATE
    if (clock := CLOCK.fullmatch(cell)) and (":" in cell or clock["half"]):
        return Kind.CLOCK
    return Kind.NUMBER if _NUMBER.fullmatch(cell) else Kind.TEXT


class Column(NamedTuple):
    names: list[str]
    """Its header, which may have a second row for the unit."""
    cells: list[str]
    rows: Sequence[int]
    separator: str

    def error(self, index: int, cause: str) -> InputError:
        return InputError(f"row {self.rows[index]}: {quoted(self.cells[index])} {cause}")
