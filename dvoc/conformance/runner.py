"""Running the tests. Compiled steps release the GIL, so threads fill the cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext, suppress
from os import PathLike

from dvoc.analysis.preparation import Prepared, starts_of
from dvoc.common.errors import InputError, RunError, quoted, suggestion
from dvoc.conformance.procedures import PROCEDURES, Procedure
from dvoc.conformance.rig import Specimen, specimen_of
from dvoc.conformance.trace import Trace
from dvoc.conformance.verdicts import Bench, Outcome, judged, obstacle_to
from dvoc.offline.simulator import Link, OfflineRun
from dvoc.recording import Recording
from dvoc.scenario.files import read_scenario
from dvoc.scenario.model import Scenario

ROW_EVERY_S = 0.0005
_REPORT_EVERY_S = 0.1

Progress = Callable[[float], AbstractContextManager[Callable[[float], None]]]
"""Takes the grid time that all the tests last, and gives what is told how much has been run."""


def bench(
    scenario: Scenario | str | PathLike[str],
    inverter: str | None = None,
    *,
    tests: Sequence[str] = (),
) -> Bench:
    """Take an inverter or a generator through the grid-forming tests, by default all of them.

    It need not be named if it is the only one. Raises `InputError`.
    """
    grid = scenario if isinstance(scenario, Scenario) else read_scenario(scenario)
    return run_bench(specimen_of(grid, inverter), chosen(tests))


def chosen(tests: Sequence[str]) -> list[str]:
    asked = [tests] if isinstance(tests, str) else tests
    for name in asked:
        if name not in PROCEDURES:
            raise InputError(f"test: there is no {quoted(name)}{suggestion(name, PROCEDURES)}")
    return [name for name in PROCEDURES if name in asked or not asked]


def run_bench(
    specimen: Specimen,
    names: Sequence[str],
    progress: Progress = lambda total_s: nullcontext(lambda time_s: None),
    link: Link | None = None,
) -> Bench:
    """`link` reaches an external controller, a test at a time."""
    if specimen.unit.external and not link:
        raise InputError(
            f'inverter "{specimen.name}" is external, so only the command `dvoc bench` reaches '
            "its controller; remove `external` to let its `law` stand in"
        )
    trials = [_Trial(name, PROCEDURES[name](specimen), link) for name in names]
    running = sorted((x for x in trials if not x.obstacle), key=lambda x: -x.duration_s)
    if running and not link:
        running[0].compile()
    total_s = sum(x.duration_s for x in running)
    with progress(total_s) as report, ThreadPoolExecutor(1 if link else os.cpu_count()) as pool:
        futures = [pool.submit(trial.run) for trial in running]
        try:
            while (waited := wait(futures, _REPORT_EVERY_S)).not_done:
                for future in waited.done:
                    future.result()
                report(round(sum(x.time_s for x in running), 1))
        finally:
            for trial in running:
                trial.is_cancelled = True
    for future in futures:
        future.result()
    return Bench(specimen.name, tuple(x.outcome() for x in trials), specimen.notes, specimen)


class _Trial:
    """One test's run."""

    def __init__(self, name: str, procedure: Procedure, link: Link | None) -> None:
        self.obstacle = obstacle_to(procedure)
        self.time_s, self.duration_s = 0.0, procedure.rig.run.duration_s or 0
        self.is_cancelled = False
        self._name, self._procedure, self._link = name, procedure, link
        self._blocks: list[Recording] = []
        self._mishap: str | None = None

    def compile(self) -> None:
        """By a few steps, before there are threads. All the tests need the same code."""
        with suppress(RunError):
            self._begin(10 * ROW_EVERY_S).recording()

    def run(self) -> None:
        if self.is_cancelled:
            return
        run = self._begin(self.duration_s)
        try:
            for block in run.blocks():
                self._blocks.append(block)
                self.time_s = float(block.time_s[-1])
                if self.is_cancelled:
                    return
        except RunError as error:
            if not self._blocks:
                raise
            # Its advice is for a scenario of the user's.
            run.warnings.append(str(error).partition(". `dvoc")[0])
        self._mishap, self.time_s = next(iter(run.warnings), None), self.duration_s

    def outcome(self) -> Outcome:
        if self.obstacle:
            return Outcome(self._name, "undecided", self.obstacle, (), None, self._procedure)
        trace = Trace.of(Recording.joined(self._blocks), self._procedure.rig)
        return judged(self._name, self._procedure, trace, self._mishap)

    def _begin(self, duration_s: float) -> OfflineRun:
        rig = self._procedure.rig
        every_s = rig.time_at(round(ROW_EVERY_S / rig.run.step_s))
        return OfflineRun(Prepared(rig, starts_of(rig), [], ""), duration_s, every_s, self._link)
