"""The CSV file of one or more profiles. It is read with the scenario, and parsed on demand."""

import hashlib
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationInfo,
)

from dvoc.common.errors import InputError, quoted, suggestion
from dvoc.common.text import read_text
from dvoc.profiles.notation import UNIT_NAMES, Notation, Series

if TYPE_CHECKING:
    from dvoc.profiles.times import Times

MAX_PROFILE_BYTES = 128 * 2**20
BY_CONTENT = {"files": "by content"}
"""The context in which a file is dumped as its digest, and not as its path."""


class ProfileFile:
    """Equal to any other with the same text, wherever that lies."""

    def __init__(self, path: Path) -> None:
        self.text = read_text(path, MAX_PROFILE_BYTES)
        self.digest = hashlib.sha256(self.text.encode()).hexdigest()
        self.path, self.name = path.absolute(), str(path)
        self._series: dict[Notation, Series] = {}
        self._times: dict[object, Times] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ProfileFile) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"ProfileFile({self.name!r})"

    def series(self, notation: Notation) -> Series:
        if notation not in self._series:
            from dvoc.profiles.series import read_series

            try:
                self._series[notation] = read_series(self.text, notation, self._times)
            except InputError as error:
                raise InputError(f"{self.name}: {error}") from None
        return self._series[notation]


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


def _unit(name: object) -> object:
    return UNIT_NAMES.get(name.strip().lower(), name) if isinstance(name, str) else name


def _header_or_number(column: object) -> object:
    if isinstance(column, str) or (type(column) is int and column >= 1):
        return column
    raise ValueError("must be a header in quotes, or a column's number from 1")


ColumnKey = Annotated[str | Annotated[int, Field(ge=1)], BeforeValidator(_header_or_number)]
TimeUnit = Annotated[Literal["ns", "us", "ms", "s", "min", "h", "d"], BeforeValidator(_unit)]
FileField = Annotated[
    ProfileFile, PlainValidator(_opened, json_schema_input_type=str), PlainSerializer(_dumped)
]
TimeZone = Annotated[str, Field(strict=True), AfterValidator(_known_zone)]
