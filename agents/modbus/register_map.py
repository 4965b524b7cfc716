"""One device's registers: the marker, a chain of models and the end marker."""

import math
from collections.abc import Sequence

from agents.modbus.frames import Code, ModbusError
from agents.modbus.points import Point, Values, of_model, points_of

BASE_ADDRESS = 40000
_MARKER, _END = b"SunS", b"\xff\xff\0\0"
_WIDE_COUNTS = 10**6
"""A point of several registers counts whole units, or at least so many steps to its full scale."""


class RegisterMap:
    def __init__(self, models: Sequence[int], constants: Values, full_scale: Values) -> None:
        """`full_scale` has the most that each varying number should be able to show."""
        self._points: dict[str, tuple[int, Point]] = {}
        blank, fixed = bytearray(_MARKER), dict(constants)
        for model in models:
            points, start = points_of(model), BASE_ADDRESS + len(blank) // 2
            self._points |= {point.name: (start + point.offset, point) for point in points}
            fixed |= of_model(model, ID=model, L=sum(point.size for point in points) - 2)
            blank += b"".join(point.not_implemented for point in points)
        self._exponents: dict[str | None, int] = {}
        for name, most in (constants | full_scale).items():
            if (point := self._points[name][1]).scale_factor:
                known = self._exponents.get(point.scale_factor, -10)
                self._exponents[point.scale_factor] = max(known, _exponent(point, abs(most)))
        self._blank = bytes(blank + _END)
        self._blank = self.image(fixed | {str(k): x for k, x in self._exponents.items()})

    def image(self, values: Values) -> bytes:
        """All the registers, from the base address on."""
        image = bytearray(self._blank)
        for name, value in values.items():
            address, point = self._points[name]
            start = 2 * (address - BASE_ADDRESS)
            image[start : start + 2 * point.size] = point.encode(value, self._exponent_of(point))
        return bytes(image)

    def beyond_range(self, values: Values) -> list[str]:
        """The points that cannot show their value."""
        points = (self._points[name][1] for name in values)
        return [x.name for x in points if not x.holds(values[x.name], self._exponent_of(x))]

    def span(self, address: int, count: int) -> slice:
        """Of an image."""
        start = 2 * (address - BASE_ADDRESS)
        if start < 0 or start + 2 * count > len(self._blank):
            raise ModbusError(Code.ILLEGAL_ADDRESS)
        return slice(start, start + 2 * count)

    def written(self, address: int, data: bytes) -> Values:
        """What a write means. It must be of whole points, all of which SunSpec lets be written."""
        values, rest = {}, data
        for start, point in self._points.values():
            if start == address and point.is_writable and len(rest) >= 2 * point.size:
                values[point.name] = point.decode(rest[: 2 * point.size], self._exponent_of(point))
                address, rest = address + point.size, rest[2 * point.size :]
        if rest:
            raise ModbusError(
                Code.ILLEGAL_ADDRESS, f"register {address} does not begin a whole, writable point"
            )
        return values

    def rounded(self, values: Values) -> Values:
        """With each number as a client reads it."""
        rounded = dict(values)
        for name, value in values.items():
            if isinstance(value, float):
                exponent = self._exponent_of(point := self._points[name][1])
                rounded[name] = point.decode(point.encode(value, exponent), exponent)
        return rounded

    def _exponent_of(self, point: Point) -> int:
        return self._exponents.get(point.scale_factor, 0)


def _exponent(point: Point, most: float) -> int:
    def fitting(counts: int) -> int:
        return math.ceil(math.log10(max(most, 1e-30) / counts))

    return min(max(fitting(point.largest), min(fitting(_WIDE_COUNTS), 0)), 10)
