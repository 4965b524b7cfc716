"""Saving a figure."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from dvoc.common.errors import InputError
from dvoc.common.writing import write_file

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "eps")


def save(figure: Figure, path: Path) -> None:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"{path}: its name must end in one of .{', .'.join(_FORMATS)}")
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=130)
    write_file(path, picture.getvalue())
