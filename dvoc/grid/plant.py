"""The grid as the controllers meet it: step by step, through its events. Live and offline."""

import cmath
import heapq
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dvoc.common.errors import InputError, RunError
from dvoc.compiler.jit import compile_for, compiled, lowered
from dvoc.control.controller import Controller, Start
from dvoc.grid.arrays import Grid, Phasors, Reals
from dvoc.grid.circuit import Circuit
from dvoc.grid.network import Network
from dvoc.grid.readings import slips_of
from dvoc.grid.step import DIVERGED_ABOVE_PU, Drives, advance, is_bounded, measure, turn_sources
from dvoc.grid.synchronism import Probe
from dvoc.scenario.events import Action, Close, Dispatch, Fault, Open, Set
from dvoc.scenario.model import Scenario
from dvoc.scenario.parts import Inverter

NEVER = 2**62
"""As a step."""


class Happening(NamedTuple):
    """What became of an event, and on which step."""

    step: int
    event: Action
    ticket: int
    refusal: str | None = None


class Plant:
    """Call `measure`, then `advance`, once for each step. All is in the rotating frame.

    A step on which anything happens is `eventful`. On it, `switched` says that the currents may
    have jumped, and `starts` names the inverters whose controllers begin afresh. The steps before
    `next_due` are plain: a compiled loop may take them on `arrays`, and then set `step`.
    """

    def __init__(self, scenario: Scenario, starts: Sequence[Start]) -> None:
        self.scenario = scenario
        """As the events have left it."""
        self.step = self.next_due = 0
        self.faults: list[tuple[int, Fault]] = []
        self.happenings: list[Happening] = []
        self.eventful, self.switched = True, False
        self.starts = {k: start for k, start in enumerate(starts) if scenario.units[k].closed}
        grid = self._grid = Grid.of(scenario)
        e, self.v_before = (
            np.zeros(size, complex) for size in (len(scenario.drivers), len(starts))
        )
        self.v = e[: len(starts)]
        self._drift: Reals = np.zeros(len(scenario.sources))
        """How far each source has turned by its frequency alone."""
        self.drives = Drives(e, self.v_before, grid.drivers.closed, e[:0], self._drift.copy(), 0)
        # Code for ports takes long to compile, so a grid that can never have one goes without.
        self._has_ports = bool(
            np.isfinite(grid.drivers.limits).any() or grid.loads.holds_power.any()
        )
        self._agenda: list[tuple[int, int, Action, int]] = []
        self._order = itertools.count()
        self._waiting: list[tuple[int, Close, int]] = []
        self._probe: Probe | None = None
        self._retune()
        for index, start in self.starts.items():
            self._start(index, start)
        buses = range(len(grid.buses.names) * grid.has_dynamic_lines)
        self._connect(np.array([*map(self._probed().slip_at, buses)] if buses else [], complex))
        self.measure_address = compile_for(measure, *self.arrays, 0)
        for event in scenario.events:
            assert not isinstance(event, Dispatch), "dispatches are planned before a run"
            self.schedule(event)

    def schedule(self, event: Action, ticket: int = 0) -> None:
        """Have an event happen at its time, or on the coming step if it has none."""
        step = max(self.step, self.scenario.step_at(event.at_s or 0))
        heapq.heappush(self._agenda, (step, next(self._order), event, ticket))
        self.next_due = min(self.next_due, step)

    def withdraw(self, ticket: int) -> None:
        self._agenda = sorted(entry for entry in self._agenda if entry[-1] != ticket)

    def is_scheduled(self, ticket: int) -> bool:
        return any(entry[-1] == ticket for entry in self._agenda)

    def measure(self) -> Phasors:
        """Let this step's events happen; give the inverters' currents, then the sources'."""
        if self.step >= self.next_due:
            self._carry_out_events()
        if not compiled(measure)(*self.arrays, self.step):
            raise self.failure()
        return self.currents

    def advance(self, v: Phasors) -> None:
        """Take the inverters' voltages for the next step. Raises `RunError` if they diverge."""
        if len(self._open):
            v[self._open] = 0
        if not is_bounded(v):
            index = int(abs(v).argmax())
            raise RunError(
                f'the run diverged: the voltage of "{self.scenario.units[index].name}" passed '
                f"{DIVERGED_ABOVE_PU:g} pu by {self.scenario.time_at(self.step + 1):g} s. "
                "`dvoc check` tells whether the gains or the step are the cause"
            )
        advance(self.drives, v)
        self.step += 1
        if self.eventful:
            self.eventful, self.switched, self.starts = False, False, {}

    def failure(self) -> RunError:
        """Why this step has no solution."""
        cause = self.circuit.solver.failure(self.drives.e)
        return RunError(f"at {self.scenario.time_at(self.step):g} s, {cause}")

    def source_angles(self) -> Reals:
        turned = self.drives.turns * (self.step - self.drives.since)
        return np.asarray(self._grid.sources.angles + self._drift + turned)

    def _retune(self) -> None:
        """A change of a source's frequency keeps its phase continuous."""
        drives, grid = self.drives, self._grid
        self._open = np.flatnonzero(~grid.drivers.closed[: len(self.v)])
        self._drift += drives.turns * (self.step - drives.since)
        self.drives = drives._replace(
            closed=grid.drivers.closed,
            sources=grid.sources.voltages * np.exp(1j * (grid.sources.angles + self._drift)),
            turns=grid.sources.slips * (grid.omega0 * grid.step_s),
            since=self.step,
        )
        turn_sources(self.drives, self.step)

    def _connect(self, before: Circuit | Phasors) -> None:
        circuit = self.circuit = Circuit(self._grid, self.drives.e, before)
        self.currents, ports = circuit.solver.i, circuit.solver.ports if self._has_ports else None
        self.arrays: tuple[Any, ...] = (
            self.drives,
            lowered(circuit.solver.equations),
            ports,
            circuit.branches,
        )

    def _carry_out_events(self) -> None:
        if any(until <= self.step for until, _ in self.faults):
            self.faults = [(until, fault) for until, fault in self.faults if until > self.step]
            self._switch()
        waiting, self._waiting = self._waiting, []
        for until, close, ticket in waiting:
            self._close(close, ticket, until)
        while self._agenda and self._agenda[0][0] <= self.step:
            _, _, event, ticket = heapq.heappop(self._agenda)
            if isinstance(event, Close):
                self._close(event, ticket, self.step + self.scenario.step_at(event.timeout_s))
            else:
                self._apply(event, ticket)
        if self.switched:
            self._update()
            try:
                self._connect(self.circuit)
            except (InputError, RunError) as error:
                raise RunError(f"at {self.scenario.time_at(self.step):g} s, {error}") from None
        upcoming = [entry[0] for entry in self._agenda[:1]] + [until for until, _ in self.faults]
        self.next_due = self.step + 1 if self._waiting else min(upcoming, default=NEVER)

    def _apply(self, event: Action, ticket: int) -> None:
        self.eventful = True
        self.happenings.append(Happening(self.step, event, ticket))
        if isinstance(event, Fault):
            self.faults.append((self.step + max(1, self.scenario.step_at(event.duration_s)), event))
            self._switch()
            return
        before, self.scenario = self.scenario.part(event.target), self.scenario.after([event])
        table, index = self.scenario.places[event.target]
        if isinstance(event, Open):
            self._cancel_closing(event.target)
        if isinstance(event, Open) and table == "inverters":
            self.starts.pop(index, None)
            self._put(index, 0, 0)
        is_setpoint = isinstance(event, Set) and table == "inverters"
        if not is_setpoint and self.scenario.part(event.target) != before:
            self._switch()

    def _close(self, event: Close, ticket: int, until: int) -> None:
        part, (table, index) = self.scenario.part(event.target), self.scenario.places[event.target]
        if not part.closed and isinstance(part, Inverter):
            self._start(index, self._probed().start_for(index))
        elif not part.closed and (obstacle := self._probed().obstacle(table, index)):
            if self.step < until:
                self._waiting.append((until, event, ticket))
            else:
                refusal = f'"{part.name}" stays open: after {event.timeout_s:g} s, {obstacle}'
                self.happenings.append(Happening(self.step, event, ticket, refusal))
            return
        self._apply(event, ticket)

    def _cancel_closing(self, target: str) -> None:
        for _, close, ticket in self._waiting:
            if close.target == target:
                refusal = f'"{target}" was told to open while it waited for synchronism'
                self.happenings.append(Happening(self.step, close, ticket, refusal))
        self._waiting = [entry for entry in self._waiting if entry[1].target != target]

    def _start(self, index: int, start: Start) -> None:
        if start.slip is None:
            model = self.scenario.model_of(self.scenario.units[index])
            start = Start(Controller(model, self.scenario.run.step_s).voltage(), None)
        self.starts[index] = start
        self._put(index, start.v, start.slip or 0)

    def _put(self, index: int, v: complex, slip: float) -> None:
        self.v[index] = v
        self.v_before[index] = v * cmath.rect(1, -slip * self._grid.omega0 * self._grid.step_s)

    def _switch(self) -> None:
        self.eventful = self.switched = True
        self._probe = None

    def _update(self) -> None:
        self._grid = Grid.of(self.scenario, [fault for _, fault in self.faults])
        self._retune()

    def _probed(self) -> Probe:
        """The grid as it stands at this instant, between two events of one step."""
        if self._probe is None:
            if self.switched:
                self._update()
            self._probe = Probe(Network(self._grid))
        turn_sources(self.drives, self.step)
        slips = slips_of(self.v, self.v_before, self._grid.omega0 * self._grid.step_s)
        self._probe.read(self.drives.e, np.concatenate([slips, self._grid.sources.slips]))
        return self._probe
