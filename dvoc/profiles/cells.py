"""A column of a CSV file, and how numbers, dates and clock times look in its cells."""

import re
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from dvoc.common.errors import InputError, quoted

LONGEST_CELL = 100
"""Of a time or a number. On much longer text these patterns would be slow."""
_WORD = r"(?!days?\b)[^\W\d_]{3,9}\.?"
_BEFORE_CLOCK = r"(?=,?\s+\d\d?:\d\d)"
_END_OF_INTERVAL = r"\s+(?:[-–]|to|bis)\s.*|\s*–.*|/\d{4}.*"
STAMP = re.compile(
    rf"""(?:[^\W\d_]{{2,10}}\.?,?\ (?=\d+\W+\w+\W+\d{{4}}|\d{{4}}-|{_WORD}\ ))?  # a weekday
    (?P<date>
        \d{{1,4}}(?:-\d\d?-|/\d\d?/|\.\ ?\d\d?\.(?:\ (?!\d\d?:))?)(?:\d{{4}}|\d\d?)(?!\d)
      | \d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_WORD}[-/, ]{{0,2}}(?:\d{{4}}|\d\d(?!:))(?!\d)
      | {_WORD}[- ]\d\d?(?:st|nd|rd|th)?[-, ]{{1,2}}\d{{4}}
      | (?:19[789]|20[0-9])\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?=(?:\d\d){{0,3}}(?:$|[T :]))
      | (?:\d\d?[-/]\d\d?|\d\d?\.\d\d?\.|\d\d?\.?[- ]{_WORD}|{_WORD}[- ]\d\d?){_BEFORE_CLOCK}
    )(?:{_END_OF_INTERVAL}|(?:\ at\ |[T\s,:_]*)(?P<clock>.*))""",
    re.VERBOSE | re.DOTALL,
)
CLOCK = re.compile(
    rf"""(?:(?P<days>\d{{1,4}})\ days?,?\ )?(?P<hour>\d{{1,4}}(?=:)|\d\d?)
    (?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?
    \s*(?:(?P<half>[ap])\.?\ ?m\b\.?|uhr|h\b)?
    \s*\(?(?P<zone>[a-z]{{1,5}})?
    (?:(?P<sign>[-+−])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?\)?
    (?:{_END_OF_INTERVAL}|-\d\d?(?::\d\d){{1,2}}|\[[\w/+-]+\])?  # or the name of the zone""",
    re.VERBOSE | re.IGNORECASE,
)
UNIT = r"(?:%|s|pu|[kKMm]?(?:Wh?|VA|var)|W/m[2²])?"
BLANKS = {"", "-", "--", "---", "–", "?", "na", "n/a", "n/e", "#n/a", "#nv", "nan", "null", "none"}
"""What stands in a cell for a missing number, in lower case."""
_NUMBER = re.compile(rf"[-+−(]?[.,]?\d[\d.,'’\s]*+(?:[eE][-+−]?\d+)?[-)]?\s*{UNIT}")


class Kind(Enum):
    EMPTY = auto()
    TEXT = auto()
    NUMBER = auto()
    CLOCK = auto()
    DATE = auto()
    STAMP = auto()


CALENDAR = (Kind.STAMP, Kind.DATE, Kind.CLOCK)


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
    header: str
    """Its name, and what stands below that, such as a unit."""
    cells: list[str]
    rows: Sequence[int]
    """The line of the file that each cell is on."""
    separator: str

    def error(self, index: int, cause: str) -> InputError:
        return InputError(f"row {self.rows[index]}: {quoted(self.cells[index])} {cause}")

    def take(self, indices: Sequence[int]) -> "Column":
        cells, rows = [self.cells[x] for x in indices], [self.rows[x] for x in indices]
        return self._replace(cells=cells, rows=rows)
