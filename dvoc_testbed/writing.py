"""Writing a command's output file."""

from pathlib import Path

from dvoc.common.errors import RunError


def write_file(path: Path, content: bytes) -> None:
    try:
        path.write_bytes(content)
    except OSError as error:
        raise RunError(f"{path}: cannot write: {error.strerror}") from None
