"""A run in words: what has just happened, and what the operator should bear in mind."""

import logging
from collections import deque
from itertools import groupby
from typing import Literal

from dvoc.findings.finding import Finding
from dvoc.operation.telemetry import ClockState, Log, Notice
from dvoc.plant.agenda import LoggedEvent
from dvoc.scenario.events import WAITING, Close, Open, Set
from dvoc.scenario.model import Scenario

_NOTICES_KEPT = 50
_CLOCK_WARNING_FOR_S = 30.0
_MOST_NAMES = 5
_MOST_FINDINGS_SHOWN = 6

log = logging.getLogger(__name__)
log.addHandler(logging.NullHandler())  # A library prints nothing unasked.


class Journal:
    def __init__(self, scenario: Scenario, run: str, warnings: list[str]) -> None:
        self.causes: dict[str, str] = {}
        """Why each tripped part was tripped."""
        self.findings: list[Finding] = []
        self._scenario, self._run = scenario, run
        self._lasting = list(warnings)
        self._notices: deque[Notice] = deque(maxlen=_NOTICES_KEPT)
        self._clock_slips, self._clock_warning, self._clock_warning_until_s = 0, "", 0.0

    def log(self) -> Log:
        return Log(run=self._run, notices=list(self._notices))

    def warnings(self, clock: ClockState) -> list[str]:
        texts = [finding.text for finding in self.findings]
        if (more := len(texts) - _MOST_FINDINGS_SHOWN + 1) > 1:
            texts[-more:] = [f"and {more} more findings; `dvoc status --json` lists all"]
        if clock.wall_time_s < self._clock_warning_until_s:
            texts.append(self._clock_warning)
        return self._lasting + texts

    def note(self, step: int, text: str, level: Literal["info", "warning"] = "info") -> None:
        time_s = self._scenario.time_at(step)
        number = self._notices[-1].number + 1 if self._notices else 1
        self._notices.append(Notice(number=number, time_s=time_s, level=level, text=text))
        log.log(logging.INFO if level == "info" else logging.WARNING, "%.10g s: %s", time_s, text)

    def warn_for_good(self, step: int, text: str) -> None:
        self._lasting.append(text)
        self.note(step, text, "warning")

    def note_findings(self, step: int, findings: list[Finding]) -> None:
        known, self.findings = set(map(_identity, self.findings)), findings
        for finding in findings:
            if _identity(finding) not in known:
                self.note(step, finding.text, "warning")

    def note_events(self, event_log: list[LoggedEvent]) -> None:
        for is_set, run in groupby(event_log, lambda one: isinstance(one.event, Set)):
            group = list(run)
            if is_set and len(group) > _MOST_NAMES:
                self.note(group[0].step, f"set {some_of([one.event.target for one in group])}")
            else:
                for logged in group:
                    self._note_event(logged)

    def _note_event(self, logged: LoggedEvent) -> None:
        step, event = logged.step, logged.event
        if logged.refusal:
            self.note(step, logged.refusal, "warning")
        elif logged.has_only_begun:
            self.note(step, f"steering to close {event.target}")
        elif isinstance(event, Open) and event.cause:
            self.causes[event.target] = event.cause
            if event.cause == WAITING:
                self.note(step, f"{event.target} is open: {event.cause}")
            else:
                self.note(step, f"{event.target} tripped: {event.cause}", "warning")
        elif isinstance(event, Close) and event.target in self.causes:
            verb = "has closed" if self.causes.pop(event.target) == WAITING else "is back"
            text = f"{event.target} {verb}"
            if self._scenario.unit_index(event.target) is not None:
                text += ", matched to its bus"
            self.note(step, text)
        else:
            if isinstance(event, Open):
                self.causes.pop(event.target, None)
            self.note(step, str(event))

    def note_clock(self, step: int, clock: ClockState) -> None:
        if clock.slips == self._clock_slips:
            return
        self._clock_slips = clock.slips
        self._clock_warning = (
            f"grid time is {clock.slipped_s:.1f} s behind the wall clock for good: the machine "
            "was suspended or cannot keep up. The results stay exact. If it goes on, lower "
            "--speed, lengthen step_s or free the machine"
        )
        if clock.wall_time_s >= self._clock_warning_until_s:
            self.note(step, f"the clock slipped: {self._clock_warning}", "warning")
        self._clock_warning_until_s = clock.wall_time_s + _CLOCK_WARNING_FOR_S


def _identity(finding: Finding) -> tuple[str, str, float]:
    """Which inverter swings most may change while an oscillation lasts."""
    unit = "" if finding.kind == "oscillation" else finding.unit
    return finding.kind, unit, finding.time_s


def some_of(names: list[str]) -> str:
    shown, more = ", ".join(names[:_MOST_NAMES]), len(names) - _MOST_NAMES
    return f"{shown} and {more} more" if more > 0 else shown
