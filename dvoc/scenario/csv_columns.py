"""Finding the times and the values in a CSV file, between its title and its footer."""

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from dvoc.common.errors import InputError, quoted, suggestion
from dvoc.scenario.csv_cells import Column, Kind, kind_of

MAX_PROFILE_ROWS = 2_000_000
_SAMPLE_ROWS = 200
_MOST_FOOTER_ROWS = 20
_SAMPLE_CHARACTERS = 2**18
_SEPARATORS = "\t;|, "
_CALENDAR = (Kind.STAMP, Kind.DATE, Kind.CLOCK)
_TIME_NAME = re.compile(r"(?:time|timestamp|t|seconds?|secs?|elapsed|zeit)(?![a-z])", re.IGNORECASE)


class _Row(NamedTuple):
    number: int
    cells: list[str]
    kinds: tuple[Kind, ...]

    @property
    def is_data(self) -> bool:
        """It has a value, and something else that could be its time."""
        numbers = self.kinds.count(Kind.NUMBER)
        return numbers > 1 or (numbers == 1 and any(x in _CALENDAR for x in self.kinds))


def read_columns(text: str, column: str | None) -> tuple[Column, Column]:
    """The times, with a date and a clock time joined, and the values."""
    samples = {x: _sample(text, x) for x in _SEPARATORS if x in text}
    separator = max(samples, key=lambda x: sum(row.is_data for row in samples[x]), default=",")
    sample = samples.get(separator, [])
    shapes = Counter(row.kinds for row in sample if row.is_data)
    if not shapes:
        raise InputError(_why_no_data(text))
    [(shape, _)] = shapes.most_common(1)
    first = _first_row(sample, shape)
    header = _header(sample[:first], shape)
    width = max(len(row.kinds) for row in header or [sample[first]])
    names = [
        [name for row in header for name in row.cells[place : place + 1] if name]
        for place in range(max(width, len(shape)))
    ]
    time_places = _time_places(shape, names)
    numeric = {x for row in sample[first:] for x, k in enumerate(row.kinds) if k is Kind.NUMBER}
    place = _value_place(column, names, sorted(numeric.difference(time_places)))
    if place in time_places:
        raise InputError(f"column {quoted(column)} holds the times; name that of the values")

    rows = array("l")
    times, values = (Column(names[x], [], rows, separator) for x in (time_places[0], place))
    repeated, blanks = [row.cells for row in header], [""] * (max(place, *time_places) + 1)
    date_place, clock_place = time_places[0], time_places[-1]
    for number, cells in _rows(text, separator):
        if number < sample[first].number or cells in repeated:
            continue
        if separator in ", " and len(cells) > width and cells[width][:1].isdigit():
            raise InputError(
                f"row {number}: {len(cells)} cells under {width} columns; "
                "where numbers have commas in them, part the cells by semicolons"
            )
        if len(rows) == MAX_PROFILE_ROWS:
            raise InputError(f"it has more rows than the limit of {MAX_PROFILE_ROWS:,}")
        cells += blanks
        time = cells[date_place].strip()
        rows.append(number)
        times.cells.append(time if clock_place == date_place else f"{time} {cells[clock_place]}")
        values.cells.append(cells[place].strip())
    fewest = max(len(rows) - _MOST_FOOTER_ROWS, 1)
    while len(rows) > fewest and _is_footer(times.cells[-1]):
        del rows[-1], times.cells[-1], values.cells[-1]
    return times, values


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Without blank rows and comments, each with the number of its first line."""
    reader = csv.reader(io.StringIO(text + "\n\0"), delimiter=separator, skipinitialspace=True)
    number = 1
    with suppress(csv.Error):
        for cells in reader:
            if cells == ["\0"]:
                return
            joined = "".join(cells).strip()
            if joined.endswith("\0"):
                break
            if joined and not (joined[0] == "#" and _is_comment(cells)):
                yield number, cells
            number = reader.line_num + 1
    raise InputError(f"row {number}: a quotation mark is never closed, or a cell is too long")


def _is_comment(cells: list[str]) -> bool:
    """A header may begin with # too, and a spreadsheet puts its errors so."""
    return not any(cells[1:]) and not cells[0].isupper()


def _sample(text: str, separator: str) -> list[_Row]:
    sample = []
    with suppress(InputError):
        for number, cells in islice(_rows(text[:_SAMPLE_CHARACTERS], separator), _SAMPLE_ROWS):
            kinds = list(map(kind_of, cells))
            while kinds[-1] is Kind.EMPTY:
                kinds.pop()
            sample.append(_Row(number, [cell.strip() for cell in cells], tuple(kinds)))
    return sample


def _why_no_data(text: str) -> str:
    lines = text[:_SAMPLE_CHARACTERS].split("\n")[:_SAMPLE_ROWS]
    for number, line in enumerate(lines, 1):
        if line.lstrip('" ')[:1].isdigit():
            return (
                f"row {number}: {quoted(line)} is not a time and a number, nor is any row near it"
            )
    return "it has no rows of a time and a number" if text.strip() else "it is empty"


def _first_row(sample: list[_Row], shape: tuple[Kind, ...]) -> int:
    """A row that has lost its time or its value is still a row, and not the header."""
    [time, *_] = _time_places(shape, [])
    first = next(index for index, row in enumerate(sample) if row.kinds == shape)
    for row in reversed(sample[:first]):
        kind = row.kinds[time] if time < len(row.kinds) else Kind.EMPTY
        # pandas heads a series with ",0".
        is_damaged = Kind.NUMBER in row.kinds and (
            row is not sample[0] if kind is Kind.EMPTY else row.cells[time][0].isdigit()
        )
        if kind in (Kind.EMPTY, Kind.TEXT) and not is_damaged:
            break
        first -= 1
    return first


def _header(above: list[_Row], shape: tuple[Kind, ...]) -> list[_Row]:
    """The last row with more than one cell, and the one before if that has names too."""
    rows = [row for row in above if len(row.kinds) > 1][-2:]
    if len(rows) == 2:
        is_names = len(rows[0].kinds) >= len(shape) and {*rows[0].kinds} <= {Kind.TEXT, Kind.EMPTY}
        if not is_names or rows[0].number + 1 != rows[1].number:
            del rows[0]
    return rows


def _time_places(shape: tuple[Kind, ...], names: list[list[str]]) -> list[int]:
    if Kind.STAMP in shape:
        return [shape.index(Kind.STAMP)]
    if places := [shape.index(kind) for kind in (Kind.DATE, Kind.CLOCK) if kind in shape]:
        return places
    numbers = [place for place, kind in enumerate(shape) if kind is Kind.NUMBER]
    named = [x for x in numbers if names and any(map(_TIME_NAME.match, names[x]))]
    return (named or numbers)[:1]


def _value_place(column: str | None, names: list[list[str]], numeric: list[int]) -> int:
    named = [place for place in numeric if place < len(names) and names[place]]
    choices = [_printable(names[place][0]) for place in named]
    if column is None:
        # A column without a name, beside one that has one, numbers the rows.
        if len(named or numeric) == 1:
            return (named or numeric)[0]
        if not named:
            raise InputError("it has several columns of numbers, and no header that names them")
        raise InputError(
            f"it has {len(named)} columns of numbers, so give `column`{suggestion('', choices)}"
        )
    places = [x for x, cells in enumerate(names) if column in cells] or [
        x for x, cells in enumerate(names) if _plain(column) in map(_plain, cells)
    ]
    if len(places) > 1:
        raise InputError(f"column {quoted(column)} appears twice")
    if not places:
        hint = suggestion(column, choices) if choices else "; it has no header"
        raise InputError(f"no column {quoted(column)}{hint}")
    return places[0]


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+", " ", name.casefold()).strip()


def _printable(name: str) -> str:
    return quoted(name)[1:-1]


def _is_footer(time: str) -> bool:
    """Such as a row of totals."""
    return not time[:1].isdigit() and kind_of(time) in (Kind.EMPTY, Kind.TEXT)
