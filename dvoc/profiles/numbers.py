"""Numbers with either decimal mark, and with thousands separators."""

import re
from array import array
from contextlib import suppress
from math import isfinite, nan

from dvoc.common.errors import quoted
from dvoc.common.fields import LARGEST
from dvoc.profiles.cells import BLANKS, UNIT, Column

_EITHER_WAY = re.compile(r"[-+−(]?[1-9]\d{0,2}[.,]\d{3}(?![\d.,eE])")
_ACCOUNTANTS_MINUS = re.compile(r"^\((.+)\)$|^(.*\d)-$")
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}


def read_values(column: Column, decimal: str | None, missing: float | None) -> "array[float]":
    """NaN where a cell is blank, or has the number that marks a missing value."""
    filled = [index for index, cell in enumerate(column.cells) if cell.lower() not in BLANKS]
    values = array("d", [nan]) * len(column.cells)
    if not filled:
        return values
    numbers = read_numbers(column if len(filled) == len(values) else column.take(filled), decimal)
    for index, number in zip(filled, numbers, strict=True):
        if number != missing:
            if abs(number) > LARGEST:
                raise column.error(index, f"is beyond the limit of {LARGEST:g}")
            values[index] = number
    return values


def read_numbers(column: Column, decimal: str | None) -> "array[float]":
    mark = decimal or _decimal_mark(column)
    if _OTHER[mark] not in (joined := "".join(column.cells)) and "_" not in joined:
        with suppress(ValueError):
            numbers = array("d", [float(cell.replace(",", ".")) for cell in column.cells])
            if all(map(isfinite, numbers)):
                return numbers
    return _formatted_numbers(column, mark)


def _formatted_numbers(column: Column, mark: str) -> "array[float]":
    """A unit may follow, if it is the same in each row."""
    [unit, *_] = re.findall(f"{UNIT}$", column.cells[0])
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER[mark]}'’\s]\d{{2,3}})*[{_OTHER[mark]}'’\s]\d{{3}}"
    form = re.compile(rf"([-+−]?(?:{grouped}|\d*)(?:[{mark}]\d*)?(?:[eE][-+−]?\d+)?)\s*{unit}")
    plain = str.maketrans(
        {mark: ".", "−": "-"} | dict.fromkeys(f"{_OTHER[mark]}'’ \xa0\u202f\u2009")
    )
    numbers = array("d")
    for index, cell in enumerate(column.cells):
        with suppress(ValueError):
            match = form.fullmatch(cell) or form.fullmatch(_ACCOUNTANTS_MINUS.sub(r"-\1\2", cell))
            if match and isfinite(x := float(match[1].translate(plain))):
                numbers.append(x / 100 if unit == "%" else x)
                continue
        if cell.lower() in BLANKS:
            raise column.error(index, "is a gap: a number is missing")
        how = f" with a decimal {_MARK_NAMES[mark]}" if _OTHER[mark] in cell else ""
        if unit:
            how += f" in {quoted(unit)}, as the first row is"
        raise column.error(index, f"is not a number{how}")
    return numbers


def _decimal_mark(column: Column) -> str:
    """That of the first number which can be read in only one way."""
    doubtful = None
    for index, cell in enumerate(column.cells):
        if "." in cell or "," in cell:
            last = max(".,", key=cell.rfind)
            if not _EITHER_WAY.match(cell):
                return last if cell.count(last) == 1 else _OTHER[last]
            if doubtful is None and (last == "," or column.separator in "\t;|"):
                doubtful = index
    if doubtful is None:
        return "."
    raise column.error(
        doubtful,
        'could have a decimal mark or a thousands separator; give decimal = "," or decimal = "."',
    )
