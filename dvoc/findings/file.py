"""A recording's findings, in a file beside it. A run that has none leaves no such file."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from dvoc.common.errors import InputError, RunError, quoted
from dvoc.common.outputs import findings_path
from dvoc.common.text import read_text
from dvoc.findings.finding import Finding

MAX_FINDINGS_BYTES = 16 * 2**20


def write_findings(recording: Path, findings: Sequence[Finding]) -> None:
    """Whole or not at all, whenever the run is killed."""
    path = findings_path(recording)
    try:
        if not findings:
            path.unlink(missing_ok=True)
        elif recording.is_file():
            draft = path.with_suffix(".new")
            draft.write_bytes(_adapter().dump_json(list(findings), indent=2) + b"\n")
            draft.replace(path)
    except OSError as error:
        raise RunError(f"{path}: cannot write: {error.strerror}") from None


def read_findings(recording: Path) -> list[Finding]:
    if not (path := findings_path(recording)).exists():
        return []
    try:
        findings = _adapter().validate_json(read_text(path, MAX_FINDINGS_BYTES))
    except ValidationError as error:
        first = error.errors()[0]
        place = "".join(f"[{x}]" if isinstance(x, int) else f".{x}" for x in first["loc"])
        raise InputError(f"{path}: findings{place}: {first['msg']}") from None
    for index, finding in enumerate(findings):
        if not finding.text.isprintable():
            raise InputError(f"{path}: findings[{index}].text: {quoted(finding.text)} is not plain")
    return findings


@cache
def _adapter() -> TypeAdapter[list[Finding]]:
    return TypeAdapter(list[Finding], config={"allow_inf_nan": False})
