"""MATLAB's arithmetic on real matrices. It has no loops and can call nothing but `_FUNCTIONS`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvoc.common.errors import quoted
from dvoc.importing.matpower.scanner import Scanner

Matrix = NDArray[np.float64]
Indices = NDArray[np.int_]

MAX_NUMBERS = 50_000_000
"""How many a file may compute in all, which bounds its time and memory."""
NAME = r"[A-Za-z][A-Za-z0-9_]*+(?:\.[A-Za-z][A-Za-z0-9_]*+)*+"

_NUMBER = r"(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?+|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?+"
_PLAIN = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?+"
_PLAIN_ROW = rf"{_PLAIN}(?:(?:[ \t]*+,[ \t]*+|[ \t]++){_PLAIN})*+(?=[ \t]*+[;\n%\]])"
_TEXT = r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    name: getattr(np, name)
    for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")
}
_OPERATORS: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}


class Value(NamedTuple):
    data: Matrix | str | None
    """None stands for a cell array, which only ever holds labels."""
    line: int = 0
    row_lines: tuple[int, ...] = ()


class Evaluator:
    """Reads an expression at the scanner's cursor, and gives its value."""

    def __init__(self, scanner: Scanner, variables: dict[str, Value]) -> None:
        self._scanner = scanner
        self._variables = variables
        self._numbers = 0
        # Of the enclosing brackets: whether a space separates elements, and what `end` means.
        self._spaced = False
        self._end: int | None = None

    def expression(self) -> Value:
        parts = [self._sum()]
        while len(parts) < 3 and self._scanner.take(":"):
            parts.append(self._sum())
        return parts[0] if len(parts) == 1 else self._range(parts)

    def subscripts(self, matrix: Matrix) -> tuple[Indices, Indices]:
        """Read `rows, columns)`."""
        rows = self._subscript(matrix.shape[0])
        self._scanner.expect(",", "a row and a column")
        columns = self._subscript(matrix.shape[1])
        self._scanner.expect(r"\)", '")"')
        self.spend(len(rows) * len(columns))
        return rows[:, None], columns[None, :]

    def numbers(self, value: Value) -> Matrix:
        if not isinstance(value.data, np.ndarray):
            raise self._scanner.refusal("expected numbers, not text or a cell array")
        return value.data

    def spend(self, count: float) -> None:
        if not self._numbers + count <= MAX_NUMBERS:
            raise self._scanner.refusal(f"the file computes over {MAX_NUMBERS:,} numbers")
        self._numbers += int(count)

    def _sum(self) -> Value:
        value = self._product()
        # Between brackets, `1 -2` is two elements and `1 - 2` is one.
        while not (self._spaced and self._starts_signed_element()):
            if not (operator := self._scanner.take("[-+]")):
                break
            value = self._apply(operator, value, self._product())
        return value

    def _starts_signed_element(self) -> bool:
        before = self._scanner.position
        sign = self._scanner.take(r"[-+](?=\S)")
        is_apart = self._scanner.position > before + 1
        self._scanner.position = before
        return bool(sign) and is_apart

    def _product(self) -> Value:
        value = self._signed(self._power)
        while operator := self._scanner.take(r"\.?[*/]"):
            value = self._apply(operator, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Value]) -> Value:
        if sign := self._scanner.take("[-+]"):
            return self._apply("*", scalar(-1 if sign == "-" else 1), self._signed(operand))
        return operand()

    def _power(self) -> Value:
        value = self._atom()
        while True:
            if self._scanner.sees(r"\.?'") and self._scanner.take(r"\.?'"):
                value = Value(self.numbers(value).T)
            elif operator := self._scanner.take(r"\.?\^"):
                value = self._apply(operator, value, self._signed(self._atom))
            else:
                return value

    def _atom(self) -> Value:
        scanner = self._scanner
        if number := scanner.take(_NUMBER):
            return scalar(float(number.lower().replace("d", "e")))
        if text := scanner.take(_TEXT):
            return Value(text[1:-1])
        if scanner.take(r"\("):
            return self._parenthesised()
        if scanner.take(r"\["):
            return self._matrix()
        if scanner.take(r"\{"):
            self._rows("}")
            return Value(None)
        return self._named(scanner.expect(NAME, "a number"))

    def _named(self, name: str) -> Value:
        scanner = self._scanner
        is_applied = not (self._spaced and not scanner.sees(r"\(")) and scanner.take(r"\(")
        if name in self._variables:
            if not is_applied:
                return self._variables[name]
            matrix = self.numbers(self._variables[name])
            return Value(matrix[self.subscripts(matrix)])
        if is_applied and name in _FUNCTIONS:
            argument = self.numbers(self._parenthesised())
            self.spend(argument.size)
            return self._real(_FUNCTIONS[name](argument), argument)
        if is_applied:
            raise scanner.refusal(f"a case is never run as code, so it cannot call {quoted(name)}")
        if name == "end" and self._end is not None:
            return scalar(self._end)
        if name in _CONSTANTS:
            return scalar(_CONSTANTS[name])
        raise scanner.refusal(f"{quoted(name)} has no value")

    def _inside(self, spaced: bool, end: int | None) -> Value:
        outer = self._spaced, self._end
        self._spaced, self._end = spaced, end
        value = self.expression()
        self._spaced, self._end = outer
        return value

    def _parenthesised(self) -> Value:
        value = self._inside(False, self._end)
        self._scanner.expect(r"\)", '")"')
        return value

    def _subscript(self, size: int) -> Indices:
        if self._scanner.take(":"):
            return np.arange(size)
        chosen = self.numbers(self._inside(False, size)).ravel(order="F")
        if len(outside := chosen[~np.isin(chosen, np.arange(1, size + 1))]):
            raise self._scanner.refusal(f"index {outside[0]:g} is not one of 1 to {size}")
        return np.asarray(chosen - 1, int)

    def _rows(self, closer: str) -> list[tuple[int, list[Value]]]:
        """Each row's line and elements, up to the closing bracket."""
        scanner, opened = self._scanner, self._scanner.line
        rows = []
        while not scanner.take(rf"\{closer}"):
            if scanner.take(r"\Z") is not None:
                raise scanner.refusal(f'the file ends before the closing "{closer}"', opened)
            if not scanner.take("[;\n]"):
                scanner.skip_gap()
                rows.append((scanner.line, self._row(opened)))
        return rows

    def _row(self, opened: int) -> list[Value]:
        scanner = self._scanner
        if plain := scanner.take(_PLAIN_ROW):
            return [Value(np.array([plain.replace(",", " ").split()], float))]
        if scanner.sees(rf"{NAME}\s*="):
            raise scanner.refusal("this bracket is never closed", opened)
        elements = []
        while True:
            elements.append(self._inside(True, self._end))
            if not scanner.sees(r"[\s,;%#\]}]|\.\.\."):
                scanner.expect(",", "a space or a comma")
            scanner.take(",")
            if scanner.take(r"(?=[;\n\]}]|\Z)") is not None:
                return elements

    def _matrix(self) -> Value:
        blocks: list[Matrix] = []
        lines: list[int] = []
        for line, elements in self._rows("]"):
            parts = [part for part in map(self.numbers, elements) if part.size]
            if not parts:
                continue
            if len({len(part) for part in parts}) > 1:
                raise self._scanner.refusal("the parts of this row differ in height", line)
            self.spend(sum(part.size for part in parts))
            blocks.append(np.hstack(parts))
            lines += [line] * len(parts[0])
            if (width := blocks[-1].shape[1]) != (first := blocks[0].shape[1]):
                raise self._scanner.refusal(
                    f"this row has {width} numbers, and that on line {lines[0]} has {first}", line
                )
        return Value(np.vstack(blocks) if blocks else np.zeros((0, 0)), row_lines=tuple(lines))

    def _range(self, parts: list[Value]) -> Value:
        bounds = [self.numbers(part) for part in parts]
        if any(bound.size != 1 or not bound.item().is_integer() for bound in bounds):
            raise self._scanner.refusal("a range must be of whole numbers")
        first, last = bounds[0].item(), bounds[-1].item()
        step = bounds[1].item() if len(bounds) == 3 else 1
        count = max((last - first) // step + 1, 0) if step else 0
        self.spend(count)
        return Value(first + step * np.arange(count, dtype=float)[None, :])

    def _apply(self, operator: str, left: Value, right: Value) -> Value:
        a, b = self.numbers(left), self.numbers(right)
        is_algebra = {"*": 1 not in (a.size, b.size), "/": b.size != 1, "^": a.size * b.size != 1}
        if is_algebra.get(operator):
            raise self._scanner.refusal(f'"{operator}" on matrices is not read, only ".{operator}"')
        try:
            shape = np.broadcast_shapes(a.shape, b.shape)
        except ValueError:
            raise self._scanner.refusal(f'the two sides of "{operator}" differ in size') from None
        self.spend(math.prod(shape))
        return self._real(_OPERATORS[operator[-1]](a, b), a, b)

    def _real(self, result: Matrix, *operands: Matrix) -> Value:
        """MATLAB would go on with a complex number where NumPy gives NaN."""
        if np.isnan(result).any() and not any(np.isnan(operand).any() for operand in operands):
            raise self._scanner.refusal("the result is not a real number")
        return Value(result)


def scalar(number: float) -> Value:
    return Value(np.array([[number]], float))
