"""The offline run: the live run's controllers and plant, in one process and unpaced."""

import warnings
from collections.abc import Iterator
from os import PathLike

import numpy as np

from dvoc.analysis.preparation import Prepared, prepare, prepare_file
from dvoc.common.errors import InputError, RunWarning
from dvoc.control.controller import Controller
from dvoc.control.laws import law_of
from dvoc.findings.finding import Finding
from dvoc.findings.watch import Watch
from dvoc.grid.plant import Plant
from dvoc.grid.sampling import Sampler, Samples, pack_sample
from dvoc.offline.fleet import Fleet
from dvoc.recording import Recording
from dvoc.scenario.files import DEFAULT_SCENARIO
from dvoc.scenario.model import Scenario
from dvoc.scenario.timing import last_step, record_stride

SETTLING_S = 5.0
_BLOCK_STEPS = 1000


def simulate(
    scenario: Scenario | str | PathLike[str] = DEFAULT_SCENARIO,
    *,
    duration_s: float | None = None,
    record_every_s: float | None = None,
) -> Recording:
    """Run a scenario, by default to 5 s past its last event and with a row every 0.01 s.

    Raises `InputError` if it cannot start, and `RunError` if it diverges. Each finding is
    also a `RunWarning`.
    """
    prepared = prepare(scenario) if isinstance(scenario, Scenario) else prepare_file(scenario)
    run = OfflineRun(prepared, duration_s, record_every_s)
    try:
        blocks = list(run.blocks())
    finally:
        findings = run.findings()
        for finding in findings:
            warnings.warn(finding.text, RunWarning, stacklevel=2)
    return Recording(
        blocks[0].inverters,
        np.concatenate([block.time_s for block in blocks]),
        np.concatenate([block.readings for block in blocks]),
    ).with_findings(findings, *run.warnings)


class OfflineRun:
    """A run that hands over its rows block by block, so that memory is flat in its duration."""

    def __init__(
        self, prepared: Prepared, duration_s: float | None, record_every_s: float | None
    ) -> None:
        scenario = prepared.scenario
        for inverter in scenario.inverters:
            if inverter.external:
                raise InputError(
                    f'inverter "{inverter.name}" is external, so its controller exists only in a '
                    "live run; remove `external` to let its `law` stand in"
                )
        last = last_step(scenario, duration_s)
        if last is None:
            final_s = max((event.at_s or 0 for event in scenario.events), default=0)
            last = scenario.step_at(final_s + SETTLING_S)
        self.last_step = last
        self.warnings = list(prepared.warnings)
        self.plant = Plant(scenario, prepared.starts)
        self._stride = record_stride(scenario, record_every_s)
        self._sampler, self._watch = Sampler(self.plant, self._stride), Watch(scenario)
        step_rad = scenario.omega0 * scenario.run.step_s
        self._fleet = Fleet([Controller(law_of(scenario, x), step_rad) for x in scenario.inverters])

    def blocks(self) -> Iterator[Recording]:
        grid = self.plant.grid
        for first in range(0, self.last_step + 1, _BLOCK_STEPS):
            try:
                with np.errstate(all="ignore"):
                    self._run(range(first, min(first + _BLOCK_STEPS, self.last_step + 1)))
            finally:
                packed, surveys = self._sampler.hand_over()
                samples = Samples.unpack(packed, grid)
                self._watch.take(samples, surveys)
                block = Recording.of(samples.every(self._stride), grid)
                if len(block.time_s):
                    yield block
            self._note_refusals()
        self.plant.check_bounded()

    def findings(self) -> list[Finding]:
        return self._watch.lasting() + self._watch.oscillations()

    def last_row(self) -> Recording:
        grid = self.plant.grid
        return Recording.of(Samples.unpack(pack_sample(self.plant), grid), grid)

    def _run(self, steps: range) -> None:
        plant, fleet, sampler, last = self.plant, self._fleet, self._sampler, self.last_step
        for step in steps:
            currents = plant.measure()
            if plant.eventful:
                self._instruct()
            if step == sampler.due or plant.eventful:
                sampler.take()
            if step == last:
                break
            plant.advance(fleet.advance(currents))

    def _instruct(self) -> None:
        """Do what set-points and the link's flags do in a live run."""
        plant = self.plant
        for index, controller in enumerate(self._fleet.members()):
            inverter = plant.grid.inverters[index]
            controller.dispatch(inverter.p, inverter.q, inverter.v)
            if index in plant.starts:
                controller.start(plant.starts[index])
            elif plant.switched:
                controller.restart()

    def _note_refusals(self) -> None:
        self.warnings += [
            f"at {self.plant.grid.time_at(happening.step):g} s, {happening.refusal}"
            for happening in self.plant.happenings
            if happening.refusal
        ]
        self.plant.happenings.clear()
