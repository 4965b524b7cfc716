"""Writing a run's files so that they are whole whenever the run ends."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from dvoc.common.errors import RunError
from dvoc.common.outputs import is_parquet
from dvoc.findings.file import write_findings
from dvoc.findings.finding import Finding
from dvoc.network.arrays import Reals
from dvoc.recording.metadata import Metadata, write_metadata
from dvoc.recording.table import Recording


class AppendOnlyFile:
    """Each piece goes to the system at once, and whole or not at all."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._descriptor: int | None = None
        self._size = 0

    @property
    def is_new(self) -> bool:
        return not self._size

    def append(self, text: str) -> None:
        """The first piece replaces what the file held."""
        data = memoryview(text.encode())
        try:
            if self._descriptor is None:
                self._descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
            done = 0
            while done < len(data):
                done += os.write(self._descriptor, data[done:])
        except OSError as error:
            if self._descriptor is not None and self.path.is_file():
                os.ftruncate(self._descriptor, self._size)
                os.lseek(self._descriptor, self._size, os.SEEK_SET)
            raise self._failure(error) from None
        self._size += len(data)

    def overwrite(self, offset: int, text: str) -> None:
        assert self._descriptor is not None
        try:
            os.pwrite(self._descriptor, text.encode(), offset)
        except OSError as error:
            raise self._failure(error) from None

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)

    def _failure(self, error: OSError) -> RunError:
        return RunError(f"{self.path}: cannot write: {error.strerror}")


class Table(Protocol):
    def append_rows(self, names: Sequence[str], rows: Reals) -> None: ...
    def close(self) -> None: ...


class CsvTable(AppendOnlyFile):
    def append_rows(self, names: Sequence[str], rows: Reals) -> None:
        layout = ",".join(["%.15g"] + ["%.12g"] * (len(names) - 1)) + "\n"
        text = "".join(layout % tuple(row) for row in rows.tolist())
        self.append(",".join(names) + "\n" + text if self.is_new else text)


class RecordingFile:
    """CSV or Parquet, by its ending, with its sidecars. Nothing is touched before the first row."""

    def __init__(self, path: Path, metadata: Metadata | None = None) -> None:
        """The metadata is written as it stands at `close`."""
        self._path, self._metadata, self._has_begun = path, metadata, False
        self._findings: Sequence[Finding] = []
        self._table: Table = CsvTable(path)
        if is_parquet(path):
            from dvoc.recording.parquet import ParquetTable

            self._table = ParquetTable(path)

    def write(self, block: Recording) -> None:
        if not len(block.time_s):
            return
        self._table.append_rows(*block.table())
        if not self._has_begun:
            self._has_begun = True
            write_findings(self._path, [])
            # Totals so far would pass for the whole run's, if it were killed.
            start = self._metadata and replace(self._metadata, energy=None, outages=[])
            write_metadata(self._path, start)

    def note(self, findings: Sequence[Finding]) -> None:
        """Keep the file of findings at these, once the recording has begun."""
        if findings != self._findings and self._has_begun:
            write_findings(self._path, findings)
            self._findings = findings

    def close(self) -> None:
        self._table.close()
        if self._has_begun and self._metadata:
            write_metadata(self._path, self._metadata)
