"""Finding the table in a CSV file: its separator, its header, and its rows above any footer."""

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, pairwise
from typing import NamedTuple

from dvoc.common.errors import InputError, quoted
from dvoc.profiles.cells import BLANKS, CALENDAR, UNIT, Column, Kind, kind_of

MAX_PROFILE_ROWS = 2_000_000
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 2**18
_MOST_FOOTER_ROWS = 20
_SEPARATORS = "\t;|, "
_NO_SEPARATOR = "\x1f"
_UNIT_ALONE = re.compile(rf"\[.*\]|\(.*\)|-|ms|min|h|{UNIT}")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z][A-Z/0]+[!?]|#N/?[AV]|#{4,}")
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)

_Shape = tuple[Kind, ...]


class _Row(NamedTuple):
    number: int
    cells: list[str]
    kinds: _Shape
    """Up to its last cell that is not empty."""

    @classmethod
    def of(cls, number: int, cells: list[str]) -> "_Row":
        kinds = list(map(kind_of, cells))
        while kinds and kinds[-1] is Kind.EMPTY:
            kinds.pop()
        return cls(number, [cell.strip() for cell in cells], tuple(kinds))

    @property
    def is_data(self) -> bool:
        """It has a value, and something else that could be its time."""
        numbers = self.kinds.count(Kind.NUMBER)
        return numbers > 1 or (numbers == 1 and any(x in CALENDAR for x in self.kinds))

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


class CsvTable:
    """Its layout is judged from the first rows. A place is a column's index."""

    def __init__(self, text: str, separator: str) -> None:
        self._text, self.separator = text, separator
        rows = _sample(text, separator)
        plain = [row for row in rows if not _is_comment(row.cells)]
        self.shape = _usual_shape(plain)
        """The kinds of cell in most of its rows."""
        self._sample = plain[_first_row(plain, self.shape) :]
        above = [row for row in rows if row.number < self._sample[0].number]
        self._header = self._header_among(above)
        self._titles = _title_row(self._header)
        self.width = max(len(row.kinds) for row in (*self._header, *self._sample))

    @classmethod
    def of(cls, text: str, decimal: str | None = None) -> "CsvTable":
        table = cls(text, _separator(text))
        is_bare_pairs = len(table.shape) == 2 and not table.has_header
        if is_bare_pairs and table.separator == "," and decimal != ".":
            # 20,5 and 18,5 are one column with decimal commas, since 20 and 18 are no times.
            first = [int(x) for x in table.sample(0) if re.fullmatch(r"-?\d{1,9}", x)]
            falls = sum(1 for a, b in pairwise(first) if a >= b)
            if falls > len(first) / 5 and all(x.isdigit() or not x for x in table.sample(1)):
                return cls(text, _NO_SEPARATOR)
        return table

    @property
    def has_header(self) -> bool:
        return bool(self._header)

    @property
    def header_line(self) -> int | None:
        return self._header[-1].number if self._header else None

    def sample(self, place: int) -> list[str]:
        """The column's first cells."""
        return [row.cell(place) for row in self._sample]

    def places_of(self, kind: Kind) -> list[int]:
        return [place for place, usual in enumerate(self.shape) if usual is kind]

    def places_with_numbers(self) -> list[int]:
        kinds = (enumerate(row.kinds) for row in self._sample)
        return sorted({place for row in kinds for place, kind in row if kind is Kind.NUMBER})

    def names(self, place: int) -> list[str]:
        """One from each row of the header."""
        return [name for row in self._header if (name := row.cell(place))]

    def title_and_unit(self, place: int) -> list[str]:
        """The names from the row of titles down."""
        return [name for row in self._header[self._titles :] if (name := row.cell(place))]

    def title(self, place: int) -> str:
        return next(iter(self.title_and_unit(place) or self.names(place)), "")

    def label(self, place: int) -> str:
        return quoted(self.title(place)) if self.title(place) else f"column {place + 1}"

    def columns(self, places: Sequence[int]) -> list[Column]:
        """The first place tells a row from the footer."""
        rows = array("l")
        columns = [
            Column(" ".join(self.title_and_unit(x)), [], rows, self.separator) for x in places
        ]
        cells_by_place = [(x, column.cells) for x, column in zip(places, columns, strict=True)]
        width = max(len(row.kinds) for row in self._header or self._sample[:1])
        if self._header and len(self._header[-1].cells) == len(self._sample[0].cells):
            width = max(width, len(self._sample[0].kinds))  # The last column may have no name.
        header, padding = [row.cells for row in self._header], [""] * (max(places) + 1)
        first, last_row = self._sample[0].number, []
        for number, cells in _rows(self._text, self.separator):
            if number < first or cells in header or _is_comment(cells):
                continue
            is_too_wide = len(cells) > width and cells[width][:1].isdigit()
            if is_too_wide and self.separator in ", " and not _TOTAL.fullmatch(cells[0]):
                raise InputError(
                    f"row {number}: {len(cells)} cells under {width} columns; "
                    "where numbers have commas in them, part the cells by semicolons"
                )
            if len(rows) == MAX_PROFILE_ROWS:
                raise InputError(f"it has more rows than the limit of {MAX_PROFILE_ROWS:,}")
            rows.append(number)
            last_row = cells + padding
            for place, kept in cells_by_place:
                kept.append(last_row[place].strip())
        count = len(rows)
        if count > 1 and _TOTAL.fullmatch(last_row[0].strip()):
            count -= 1
        while count > max(len(rows) - _MOST_FOOTER_ROWS, 1):
            cell = columns[0].cells[count - 1]
            if not _is_footer(cell) or (self.width == 1 and cell.lower() in BLANKS):
                break
            count -= 1
        del rows[count:]
        for column in columns:
            del column.cells[count:]
        return columns

    def _header_among(self, above: list[_Row]) -> list[_Row]:
        """The last row of several cells with the names over it, or else a comment that fits."""
        width = max(len(row.kinds) for row in self._sample)
        rows = [row for row in above if not _is_comment(row.cells)]
        rows = [row for row in rows if len(row.kinds) > 1 or width == 1]
        if rows and len(rows[-1].kinds) < width and Kind.NUMBER in rows[-1].kinds:
            rows.clear()  # It is a setting, such as a latitude.
        comments = (row for row in reversed(above) if _is_comment(row.cells))
        names = next(filter(None, (_names_in(x, self.separator, width) for x in comments)), None)
        if names and not rows:
            return [names]
        if names and rows[-1].number < names.number and len(rows[-1].kinds) != width:
            return [names]
        if names and not rows[-1].cells[0] and all(map(_UNIT_ALONE.fullmatch, rows[-1].cells)):
            return [names, rows[-1]]
        if not rows:
            return []
        if self.separator == " " and len(rows[-1].kinds) > width:
            if names := _names_in(rows[-1], " ", width):
                return [names]
            if width > 2:
                return []  # Some name has a space in it, and nothing shows which.
        header = [rows.pop()]
        if len(header[0].kinds) == width - 1 and self._has_row_names():
            return [_Row.of(header[0].number, ["", *header[0].cells])]
        while rows and len(rows[-1].kinds) >= len(self.shape) - 1:
            # A logger puts serial numbers there, but leaves the first cell empty.
            if rows[-1].cells[0] and not {*rows[-1].kinds} <= {Kind.TEXT, Kind.EMPTY}:
                break
            header.insert(0, rows.pop())
        return header

    def _has_row_names(self) -> bool:
        """R numbers the rows, and gives that column no cell in the header."""
        numbers = [str(number) for number in range(1, len(self._sample) + 1)]
        is_quoted = self._text.startswith('"') and '\n"1"' in self._text[:_SAMPLE_CHARACTERS]
        return is_quoted and self.sample(0) == numbers and self.shape[-1] is Kind.NUMBER


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Without blank rows, each with the number of its first line."""
    reader = csv.reader(io.StringIO(text + "\n\0"), delimiter=separator, skipinitialspace=True)
    number = 1
    with suppress(csv.Error):
        for cells in reader:
            if cells == ["\0"]:
                return
            joined = "".join(cells).strip()
            if joined.endswith("\0"):
                break
            if joined:
                yield number, cells
            number = reader.line_num + 1
    raise InputError(f"row {number}: a quotation mark is never closed, or a cell is too long")


def _sample(text: str, separator: str) -> list[_Row]:
    """The first rows that are no comments, and the comments among them."""
    sample, count = [], 0
    with suppress(InputError):
        for number, cells in islice(_rows(text[:_SAMPLE_CHARACTERS], separator), 50 * _SAMPLE_ROWS):
            sample.append(_Row.of(number, cells))
            if not _is_comment(cells) and (count := count + 1) == _SAMPLE_ROWS:
                break
    return sample


def _separator(text: str) -> str:
    """The first to make many rows of a time and a value, as commas and spaces have other uses."""
    samples = {x: _sample(text, x) for x in _SEPARATORS if x in text}
    counts = {x: sum(1 for row in rows if row.is_data) for x, rows in samples.items()}
    if most := max(counts.values(), default=0):
        return next(separator for separator, count in counts.items() if count > most / 2)
    for separator, rows in samples.items():
        if separator != " " and sum(1 for row in rows if len(row.cells) > 1) > len(rows) / 2:
            return separator
    return _NO_SEPARATOR


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def _usual_shape(rows: list[_Row]) -> _Shape:
    """Settings above a table, each a name and a number, count only if there is nothing else."""
    shapes = Counter(
        row.kinds for row in rows if row.is_data or row.kinds in ((Kind.NUMBER,), (Kind.STAMP,))
    ) or Counter(row.kinds for row in rows if {*row.kinds} & {Kind.NUMBER, *CALENDAR})
    if not shapes:
        raise InputError("it has no rows of numbers" if rows else "it is empty")
    return max(shapes, key=lambda x: (shapes[x], len(x) > 1, any(kind in x for kind in CALENDAR)))


def _first_row(rows: list[_Row], shape: _Shape) -> int:
    """A row that has lost its time or its value is still a row, and not the header."""
    place = next(shape.index(kind) for kind in (*CALENDAR, Kind.NUMBER) if kind in shape)
    first = next(index for index, row in enumerate(rows) if row.kinds == shape)
    while first > 0 and _is_row(rows[first - 1], rows[: first - 1], shape, place):
        first -= 1
    return first


def _is_row(row: _Row, above: list[_Row], shape: _Shape, place: int) -> bool:
    """`place` is that of the first date, clock time or number in a row."""
    cell, has_number = row.cell(place), Kind.NUMBER in row.kinds
    if not cell:
        return has_number and bool(above)  # pandas heads a series with ",0".
    if kind_of(cell) is not Kind.TEXT:
        return True
    is_error = _SPREADSHEET_ERROR.fullmatch(cell)
    if is_error and len(row.kinds) == len(shape):
        return True
    is_no_name = is_error or cell.lower() in (*BLANKS, "inf", "-inf")
    if len(shape) == 1:
        return bool(is_no_name or (above and re.search(r"\d\W\d+$", cell)))
    is_under_names = (
        above and len(above[-1].kinds) == len(shape) and Kind.NUMBER not in above[-1].kinds
    )
    fits_otherwise = row.kinds[place + 1 :] == shape[place + 1 :]
    return has_number and bool(
        is_no_name or cell[0].isdigit() or (is_under_names and fits_otherwise)
    )


def _names_in(row: _Row, separator: str, width: int) -> _Row | None:
    """The row as one name for each column, however it parts them, and without a comment's #."""
    cells = row.cells[: len(row.kinds)]
    line = separator.join(cells).lstrip("# ")
    choices = [re.split(r"[\t;,]", line), re.split(r"\s+(?![\[(])", line)]
    if separator != " ":
        choices.insert(0, [cells[0].lstrip("# ") or "#", *cells[1:]])
    for names in choices:
        header = _Row.of(row.number, names)
        if len(header.kinds) == width and not header.is_data and not names[0].endswith(":"):
            return header
    return None


def _title_row(header: list[_Row]) -> int:
    """The lowest of those with the most different names that are not units."""
    counts = [len({x for x in row.cells if not _UNIT_ALONE.fullmatch(x)}) for row in header]
    return max(reversed(range(len(header))), key=counts.__getitem__, default=0)


def _is_footer(time: str) -> bool:
    """Such as a row of totals."""
    return not time[:1].isdigit() and kind_of(time) in (Kind.EMPTY, Kind.TEXT)
