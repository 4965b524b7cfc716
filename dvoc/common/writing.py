"""Writing a file whole or not at all, so that a full disk leaves what was there before.

The content goes to a draft in the same folder, which then takes the file's name. What a draft
cannot replace is written in place: a pipe, a device, an open descriptor such as /dev/stdout, and
a file that is mounted, has other hard links, is another user's, or lies in a read-only folder.
"""

import errno
import os
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

from dvoc.common.errors import RunError

_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY, errno.EXDEV)
_MOST_LINKS = 40


def write_file(path: Path, content: bytes, mode: int | None = None, sync: bool = True) -> None:
    """As `Drafts.add`, for one file. Raises `RunError`."""
    with Drafts() as drafts:
        drafts.add(path, content, mode, sync)


@contextmanager
def failure_named(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"{path}: cannot write: {error.strerror}") from None


class _File(NamedTuple):
    path: Path
    content: bytes
    draft: Path | None


class Drafts:
    """Files that belong together. None is touched until the `with` block has ended well."""

    def __init__(self) -> None:
        self._files: list[_File] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if not failure:
                for file in self._files:
                    with failure_named(file.path):
                        _put_in_place(file)
        finally:
            for file in self._files:
                if file.draft:
                    file.draft.unlink(missing_ok=True)

    def add(self, path: Path, content: bytes, mode: int | None = None, sync: bool = True) -> None:
        """Without a `mode`, an earlier file's permissions hold and stay.

        `sync` waits for the disk, so that the file is also whole after a power cut.
        """
        draft = None
        with failure_named(path), _unless_irreplaceable(path):
            if _is_replaceable(path, mode):
                draft = _draft(path.resolve(), content, mode, sync)
        self._files.append(_File(path, content, draft))


def _is_replaceable(path: Path, mode: int | None) -> bool:
    try:
        status = path.stat()
    except FileNotFoundError:
        return True
    if not stat.S_ISREG(status.st_mode) or _descriptor_named(path) is not None:
        return False
    is_writable = os.access(path, os.W_OK, effective_ids=True)
    return mode is not None or (is_writable and status.st_nlink == 1)


@contextmanager
def _unless_irreplaceable(path: Path) -> Iterator[None]:
    """Pass over an error that writing in place may not meet."""
    try:
        yield
    except OSError as error:
        if error.errno not in _CANNOT_REPLACE or not path.exists():
            raise


def _draft(target: Path, content: bytes, mode: int | None, sync: bool) -> Path:
    draft = target.with_name(f".dvoc-{os.urandom(6).hex()}")
    earlier = target.stat() if target.exists() else None
    first_mode = 0o600 if earlier or mode is not None else 0o666
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, first_mode)
    try:
        with os.fdopen(descriptor, "wb") as file:
            if mode is not None:
                os.fchmod(descriptor, mode)
            elif earlier:
                os.fchown(descriptor, earlier.st_uid, earlier.st_gid)
                shutil.copystat(target, draft)
                os.utime(draft)
            file.write(content)
            file.flush()
            if sync:
                os.fsync(descriptor)
    except BaseException:
        draft.unlink()
        raise
    return draft


def _put_in_place(file: _File) -> None:
    path, content, draft = file
    if draft:
        with _unless_irreplaceable(path):
            draft.replace(path.resolve())
            return
    if (descriptor := _descriptor_named(path)) is not None:
        _append(descriptor, content)
    elif path.is_file():
        _overwrite(path, content)
    else:
        path.write_bytes(content)


def _descriptor_named(path: Path) -> int | None:
    """Such as 1 for /dev/stdout, which would resolve to the file that a shell has put there."""
    descriptors = Path("/dev/fd").resolve()
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and path.parent.resolve() == descriptors:
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _append(descriptor: int, content: bytes) -> None:
    sys.stdout.flush()
    size = os.fstat(descriptor).st_size
    try:
        with open(descriptor, "wb", closefd=False) as stream:
            stream.write(content)
    except OSError:
        with suppress(OSError):  # A pipe cannot take anything back.
            os.ftruncate(descriptor, size)
            os.lseek(descriptor, size, os.SEEK_SET)
        raise


def _overwrite(path: Path, content: bytes) -> None:
    """After a failure the earlier bytes go back, into room that they already had."""
    with path.open("r+b", buffering=0) as file:
        earlier, size = file.read(len(content)), path.stat().st_size
        try:
            file.seek(0)
            while file.tell() < len(content):
                file.write(content[file.tell() :])
        except OSError:
            written = file.tell()
            file.truncate(size)
            file.seek(0)
            file.write(earlier[:written])
            raise
        file.truncate()
