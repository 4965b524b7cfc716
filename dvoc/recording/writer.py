"""Writing a run's files so that they are whole whenever the run ends."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dvoc.common.errors import RunError
from dvoc.findings.file import write_findings
from dvoc.findings.finding import Finding
from dvoc.recording.table import Recording, columns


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


class RecordingFile(AppendOnlyFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._findings: Sequence[Finding] | None = None

    def note(self, findings: Sequence[Finding]) -> None:
        """Keep the file of findings at these, once the recording has begun."""
        if findings != self._findings and not self.is_new:
            write_findings(self.path, findings)
            self._findings = findings

    def write(self, block: Recording) -> None:
        if not len(block.time_s):
            return
        header = columns(block.inverters)
        layout = ",".join(["%.15g"] + ["%.12g"] * (len(header) - 1)) + "\n"
        table = np.column_stack([block.time_s, block.readings.reshape(len(block.time_s), -1)])
        rows = "".join(layout % tuple(row) for row in table.tolist())
        self.append(",".join(header) + "\n" + rows if self.is_new else rows)
        self.note(self._findings or [])
