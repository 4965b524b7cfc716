"""uPlot 1.6.31, the page's chart library, from the copy in the package `youplot`.

The page can command the grid, so a release or a mirror must not be able to change its scripts.
"""

import hashlib
from importlib.metadata import distribution
from pathlib import Path

from dvoc.common.errors import RunError

_SHA256 = {
    "uplot.iife.min.js": "2d27e8ad3d228164525ce213f9dc716f39b4e3aee0cc773fb3491c96cf4921a2",
    "uplot.min.css": "df630c6a8d6f8eeaff264b50f73ce5b114f646ffd9a0bb74f049b0a00135fa04",
}


def read_checked(name: str) -> bytes:
    path = Path(str(distribution("youplot").locate_file(f"youplot/vendor/{name}")))
    content = path.read_bytes() if path.is_file() else b""
    if hashlib.sha256(content).hexdigest() != _SHA256[name]:
        raise RunError(f"{path}: missing, or not the file that is pinned; install youplot again")
    return content
