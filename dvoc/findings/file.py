"""A recording's findings, in a file beside it. A run that has none leaves no such file."""

from collections.abc import Sequence
from pathlib import Path

from dvoc.common.errors import InputError, quoted
from dvoc.common.outputs import findings_path
from dvoc.common.sidecar import read_sidecar, write_sidecar
from dvoc.findings.finding import Finding


def write_findings(recording: Path, findings: Sequence[Finding]) -> None:
    write_sidecar(findings_path(recording), recording, list[Finding], list(findings))


def read_findings(recording: Path) -> list[Finding]:
    path = findings_path(recording)
    findings: list[Finding] = read_sidecar(path, "findings", list[Finding]) or []
    for index, finding in enumerate(findings):
        if not finding.text.isprintable():
            raise InputError(f"{path}: findings[{index}].text: {quoted(finding.text)} is not plain")
    return findings
