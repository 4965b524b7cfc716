"""The CSV file of one or more profiles. It is read with the scenario, and parsed on demand."""

import hashlib
from array import array
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import (
    AfterValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationInfo,
)

from dvoc.common.errors import InputError, quoted, suggestion
from dvoc.common.text import read_text

DAY_S = 86_400
MAX_PROFILE_BYTES = 128 * 2**20
BY_CONTENT = {"files": "by content"}
"""The context in which a file is dumped as its digest, and not as its path."""


class Notation(NamedTuple):
    """What a file may leave in doubt. None leaves it to the file."""

    date_order: str | None
    time_zone: str | None
    decimal: str | None
    max_gap_s: float | None


class ProfileFile:
    """Equal to any other with the same text, wherever that lies."""

    def __init__(self, path: Path) -> None:
        self.text = read_text(path, MAX_PROFILE_BYTES)
        self.digest = hashlib.sha256(self.text.encode()).hexdigest()
        self.path, self._name = path.absolute(), str(path)
        self._times: dict[Notation, array[float]] = {}
        self._values: dict[tuple[str | None, str | None], array[float]] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ProfileFile) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"ProfileFile({self._name!r})"

    def rows(self, column: str | None, notation: Notation) -> tuple["array[float]", "array[float]"]:
        if notation not in self._times or (column, notation.decimal) not in self._values:
            try:
                self._parse(column, notation)
            except InputError as error:
                raise InputError(f"{self._name}: {error}") from None
        return self._times[notation], self._values[column, notation.decimal]

    def _parse(self, column: str | None, notation: Notation) -> None:
        from dvoc.scenario.csv_columns import read_columns
        from dvoc.scenario.csv_numbers import read_values
        from dvoc.scenario.csv_times import read_times

        times, values = read_columns(self.text, column)
        if notation not in self._times:
            self._times[notation] = read_times(times, notation)
        self._values[column, notation.decimal] = read_values(values, notation.decimal)


@dataclass
class Folder:
    """The context in which a scenario is validated: where its files are, each read once."""

    path: Path
    _files: dict[Path, ProfileFile] = field(default_factory=dict)

    def file(self, name: str | PathLike[str]) -> ProfileFile:
        path = self.path / name
        if path not in self._files:
            try:
                if not path.is_file():
                    nearby = [x.name for x in path.parent.glob("*") if x.suffix.lower() == ".csv"]
                    hint = suggestion(path.name, sorted(nearby))
                    raise InputError(f"there is no file {quoted(path, 500)}{hint}")
                self._files[path] = ProfileFile(path)
            except OSError as error:
                raise InputError(f"{path}: cannot read it: {error.strerror}") from None
        return self._files[path]


def _opened(name: object, info: ValidationInfo) -> ProfileFile:
    if isinstance(name, ProfileFile):
        return name
    if not isinstance(name, str | PathLike):
        raise ValueError("must be a file's name in quotes")
    return (info.context if isinstance(info.context, Folder) else Folder(Path())).file(name)


def _dumped(file: ProfileFile, info: SerializationInfo) -> str:
    return file.digest if info.context == BY_CONTENT else str(file.path)


def _known_zone(name: str) -> str:
    from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        hint = suggestion(name, available_timezones()) or '; give a name such as "Europe/Berlin"'
        raise ValueError(f"{quoted(name)} is not known{hint}") from None
    return name


FileField = Annotated[
    ProfileFile, PlainValidator(_opened, json_schema_input_type=str), PlainSerializer(_dumped)
]
TimeZone = Annotated[str, Field(strict=True), AfterValidator(_known_zone)]
