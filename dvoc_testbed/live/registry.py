"""How commands find a `dvoc up` of this user's: each holds a lock on a small file."""

import fcntl
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from dvoc.common.errors import InputError, quoted, suggestion


class LocalGrid(NamedTuple):
    grid: str
    broker: str
    link: str


@contextmanager
def registered(local: LocalGrid) -> Iterator[bool]:
    """Gives whether other commands will find the grid."""
    with ExitStack() as stack:
        try:
            path = _folder() / f"{os.getpid()}.json"
            draft = path.with_suffix(".new")
            # With a buffer, a full disk would fail the closing as well.
            file = stack.enter_context(draft.open("wb", buffering=0))
            stack.callback(draft.unlink, missing_ok=True)
            # This kind of lock is not inherited, so it ends with this very process.
            fcntl.lockf(file, fcntl.LOCK_EX)
            file.write(json.dumps(local._asdict()).encode())
            draft.rename(path)
            stack.callback(path.unlink, missing_ok=True)
            is_listed = True
        except OSError:
            is_listed = False
        yield is_listed


def local_grids() -> list[LocalGrid]:
    """Those of other processes."""
    grids = []
    with suppress(OSError):
        for path in sorted(_folder().glob("*.json")):
            if path.stem != str(os.getpid()) and (local := _read(path)):
                grids.append(local)
    return grids


def find_local(grid: str | None) -> LocalGrid | None:
    running = local_grids()
    fitting = [local for local in running if grid in (None, local.grid)]
    if len(fitting) > 1:
        choices = "".join(f"\n  --grid {one.grid} --broker {one.broker}" for one in fitting)
        raise InputError(f"several grids are running; choose one:{choices}")
    if running and not fitting and grid:
        names = [local.grid for local in running]
        raise InputError(f"no grid {quoted(grid)} is running here{suggestion(grid, names)}")
    return fitting[0] if fitting else None


def _read(path: Path) -> LocalGrid | None:
    with suppress(OSError, ValueError, KeyError), path.open() as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError:
            fields = json.load(file)
            return LocalGrid(*(fields[name] for name in LocalGrid._fields))
        path.unlink()
    return None


def _folder() -> Path:
    base = os.environ.get("XDG_RUNTIME_DIR", "")
    folder = Path(
        base if os.access(base, os.W_OK) else tempfile.gettempdir(), f"dvoc-{os.getuid()}"
    )
    folder.mkdir(0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user")
    return folder
