"""Reading a recording, also after a spreadsheet has saved it or a crash has cut it short."""

import csv
import math
import re
from array import array
from collections.abc import Sequence
from operator import itemgetter
from os import PathLike
from pathlib import Path

import numpy as np

from dvoc.common.errors import InputError, quoted
from dvoc.common.text import read_text
from dvoc.findings.file import read_findings
from dvoc.grid.readings import QUANTITIES
from dvoc.grid.step import DIVERGED_ABOVE_PU
from dvoc.recording.table import Recording, columns
from dvoc.scenario.checks import located

MAX_RECORDING_BYTES = 2 * 2**30
_MOST_TITLE_LINES = 50
_TIME_CELL = re.compile(r"(?:^|[,;\t])[^\w,;\t]*+time_s[^\w,;\t]*+(?:$|[,;\t])", re.IGNORECASE)


def read_recording(path: str | PathLike[str]) -> Recording:
    """Read a CSV recording. Raises `InputError`, naming the line and column, if it is none."""
    text = read_text(Path(path), MAX_RECORDING_BYTES)
    with located(f"{path}: "):
        try:
            recording = _parse(text)
        except csv.Error as error:
            raise InputError(f"not a CSV file: {error}") from None
    try:
        return recording.with_findings(read_findings(Path(path)))
    except InputError as error:
        return recording.with_findings((), f"its findings are left out: {error}")


def _parse(text: str) -> Recording:
    lines = text.split("\n")
    first = _header_line(lines)
    lines[:first] = [""] * first
    delimiter = max(",;\t", key=lines[first].count)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, row) for row in reader if any(cell.strip() for cell in row))
    _, header = next(rows, (0, []))
    inverters, picks = _layout(header)
    width, names, picked = max(picks) + 1, columns(inverters), itemgetter(*picks)
    table, warnings, marks = array("d"), [], set()
    for number, row in rows:
        if number == len(lines) and (len(row) < width or math.isnan(_number(row[width - 1]))):
            warnings.append(f"line {number} is cut short, and is left out")
            continue
        if len(row) < width or any(cell.strip() for cell in row[len(header) :]):
            hint = "; with decimal commas, part cells by semicolons" * (len(row) > len(header))
            raise InputError(f"line {number}: {len(row)} cells under {len(header)} columns{hint}")
        cells = picked(row)
        marks |= _decimal_marks(cells)
        if len(marks) > 1:
            raise InputError(
                f"line {number}: the numbers have both points and commas, so either could be "
                "the decimal mark; save them without thousands separators"
            )
        table.extend(_numbers(cells, number, names))
    if not table:
        raise InputError("it has no rows")
    values = np.frombuffer(table).reshape(-1, len(names))
    if len(backwards := np.flatnonzero(np.diff(values[:, 0]) < 0)):
        raise InputError(f"time_s: it runs backwards after {values[backwards[0], 0]:g} s")
    readings = values[:, 1:].reshape(len(values), len(inverters), len(QUANTITIES))
    for row_index, inverter in np.argwhere(readings[..., 0] > DIVERGED_ABOVE_PU)[:1]:
        raise InputError(
            f"{inverters[inverter]}.v: no run records {readings[row_index, inverter, 0]:g} pu; "
            "a spreadsheet may have taken decimal points for thousands separators"
        )
    return Recording(inverters, values[:, 0], readings, tuple(warnings))


def _header_line(lines: list[str]) -> int:
    """A title, or a spreadsheet's `sep=` line, may stand above it."""
    for index, line in enumerate(lines[:_MOST_TITLE_LINES]):
        if _TIME_CELL.search(line):
            return index
    raise InputError("not a recording: it has no column time_s")


def _layout(header: list[str]) -> tuple[tuple[str, ...], list[int]]:
    """The inverters, and where each of their columns is. Other columns are passed over."""
    places: dict[str, int] = {}
    for place, cell in enumerate(header):
        name, dot, quantity = cell.strip().rpartition(".")
        column = f"{name}{dot}{quantity.lower()}"
        if column and places.setdefault(column, place) != place:
            raise InputError(f"column {quoted(column)} appears twice")
    if "time_s" not in places:
        raise InputError("not a recording: it has no column time_s")
    split = (column.rpartition(".") for column in places)
    inverters = tuple(dict.fromkeys(name for name, _, key in split if name and key in QUANTITIES))
    if not inverters:
        raise InputError("not a recording: it has no column such as inv1.v")
    for column in columns(inverters):
        if column not in places:
            raise InputError(f"column {quoted(column)} is missing")
    return inverters, [places[column] for column in columns(inverters)]


def _decimal_marks(cells: Sequence[str]) -> set[str]:
    joined = " ".join(cells)
    if "," in joined and "." in joined:
        # Before an exponent, either mark can only be the decimal one.
        joined = " ".join(cell for cell in cells if "e" not in cell.lower())
    return {mark for mark in ".," if mark in joined}


def _numbers(cells: Sequence[str], line: int, names: list[str]) -> list[float]:
    try:
        numbers = list(map(float, cells))
    except ValueError:
        numbers = list(map(_number, cells))
    if not all(map(math.isfinite, numbers)):
        bad = [*map(math.isfinite, numbers)].index(False)
        raise InputError(f"line {line}, {names[bad]}: {quoted(cells[bad])} is not a finite number")
    return numbers


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan
