"""The grid as the controllers meet it: step by step, through its events. Live and offline."""

import cmath
import heapq
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dvoc.common.errors import InputError, RunError
from dvoc.control.controller import Start
from dvoc.control.laws import law_of
from dvoc.grid.circuit import DynamicCircuit, StaticCircuit
from dvoc.grid.network import Network, Phasors
from dvoc.grid.readings import slips_of
from dvoc.grid.sources import Sources
from dvoc.grid.synchronism import Probe
from dvoc.scenario.events import Action, Close, Dispatch, Fault, Open, Set
from dvoc.scenario.model import Scenario
from dvoc.scenario.parts import Inverter

DIVERGED_ABOVE_PU = 10.0
_CHECK_EVERY = 8


class Happening(NamedTuple):
    """What became of an event, and on which step."""

    step: int
    event: Action
    ticket: int
    refusal: str | None = None


class Plant:
    """Call `measure`, then `advance`, once for each step. All is in the rotating frame.

    A step on which anything happens is `eventful`. On it, `switched` says that the currents may
    have jumped, and `starts` names the inverters whose controllers begin afresh.
    """

    def __init__(self, scenario: Scenario, starts: Sequence[Start]) -> None:
        self.grid = scenario
        self.step = 0
        self.faults: list[tuple[int, Fault]] = []
        self.happenings: list[Happening] = []
        self.eventful, self.switched = True, False
        self.starts = {k: start for k, start in enumerate(starts) if scenario.inverters[k].closed}
        self.v: Phasors = np.zeros(len(starts), complex)
        self.v_before = self.v.copy()
        self.currents: Phasors = np.zeros(len(starts) + len(scenario.sources), complex)
        self.sources = Sources(scenario)
        self._open = [k for k, inverter in enumerate(scenario.inverters) if not inverter.closed]
        self._agenda: list[tuple[int, int, Action, int]] = []
        self._order = itertools.count()
        self._waiting: list[tuple[int, Close, int]] = []
        self._probe: Probe | None = None
        self._next_due: float = 0
        for index, start in self.starts.items():
            self._start(index, start)
        self.circuit = self._first_circuit()
        for event in scenario.events:
            assert not isinstance(event, Dispatch), "dispatches are planned before a run"
            self.schedule(event)

    def schedule(self, event: Action, ticket: int = 0) -> None:
        """Have an event happen at its time, or on the coming step if it has none."""
        step = max(self.step, self.grid.step_at(event.at_s or 0))
        heapq.heappush(self._agenda, (step, next(self._order), event, ticket))
        self._next_due = min(self._next_due, step)

    def withdraw(self, ticket: int) -> None:
        self._agenda = sorted(entry for entry in self._agenda if entry[-1] != ticket)

    def is_scheduled(self, ticket: int) -> bool:
        return any(entry[-1] == ticket for entry in self._agenda)

    def measure(self) -> Phasors:
        """Let this step's events happen; give the inverters' currents, then the sources'."""
        if self.step >= self._next_due:
            self._carry_out_events()
        self.currents = self.circuit.step(self._driving() if self.grid.sources else self.v)
        return self.currents

    def advance(self, v: Phasors) -> None:
        """Take the inverters' voltages for the next step."""
        if self._open:
            v[self._open] = 0
        self.v_before, self.v = self.v, v
        self.step += 1
        if self.eventful:
            self.eventful, self.switched, self.starts = False, False, {}
        if not self.step % _CHECK_EVERY and not np.vdot(v, v).real < DIVERGED_ABOVE_PU**2:
            self.check_bounded()

    def check_bounded(self) -> None:
        if not abs(self.v).max() < DIVERGED_ABOVE_PU:
            name = self.grid.inverters[int(abs(self.v).argmax())].name
            raise diverged(name, self.grid.time_at(self.step))

    def _driving(self) -> Phasors:
        return np.concatenate([self.v, self.sources.voltages(self.step)])

    def _first_circuit(self) -> StaticCircuit | DynamicCircuit:
        if self.grid.run.lines == "static":
            return StaticCircuit(self.grid)
        probe = self._probed()
        slips = np.array([probe.slip_at(bus) for bus in self.grid.bus_kv], complex)
        return DynamicCircuit(self.grid, slips)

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
                self._close(event, ticket, self.step + self.grid.step_at(event.timeout_s))
            else:
                self._apply(event, ticket)
        if self.switched:
            self._open = [k for k, inv in enumerate(self.grid.inverters) if not inv.closed]
            try:
                self.circuit.switch(self.grid, [fault for _, fault in self.faults])
            except InputError as error:
                raise RunError(f"at {self.grid.time_at(self.step):g} s, {error}") from None
        upcoming = [entry[0] for entry in self._agenda[:1]] + [until for until, _ in self.faults]
        self._next_due = self.step + 1 if self._waiting else min(upcoming, default=math.inf)

    def _apply(self, event: Action, ticket: int) -> None:
        self.eventful = True
        self.happenings.append(Happening(self.step, event, ticket))
        if isinstance(event, Fault):
            self.faults.append((self.step + max(1, self.grid.step_at(event.duration_s)), event))
            self._switch()
            return
        before, self.grid = self.grid.part(event.target), self.grid.after([event])
        table, index = self.grid.places[event.target]
        if isinstance(event, Open):
            self._cancel_closing(event.target)
        if isinstance(event, Open) and table == "inverters":
            self.starts.pop(index, None)
            self._put(index, 0, 0)
        if table == "sources":
            self.sources.retune(self.grid, self.step)
        is_setpoint = isinstance(event, Set) and table == "inverters"
        if not is_setpoint and self.grid.part(event.target) != before:
            self._switch()

    def _close(self, event: Close, ticket: int, until: int) -> None:
        part = self.grid.part(event.target)
        if not part.closed and isinstance(part, Inverter):
            index = self.grid.places[part.name][1]
            self._start(index, self._probed().start_for(part))
        elif not part.closed and (obstacle := self._probed().obstacle(part)):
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
        self.starts[index] = start
        if start.slip is None:
            law = law_of(self.grid, self.grid.inverters[index])
            start = self.starts[index] = Start(law.voltage(law.black(start.v)), None)
        self._put(index, start.v, start.slip or 0)

    def _put(self, index: int, v: complex, slip: float) -> None:
        self.v[index] = v
        self.v_before[index] = v * cmath.rect(1, -slip * self.grid.omega0 * self.grid.run.step_s)

    def _switch(self) -> None:
        self.eventful = self.switched = True
        self._probe = None

    def _probed(self) -> Probe:
        """The grid as it stands at this instant, between two events of one step."""
        if self._probe is None:
            self._probe = Probe(Network(self.grid, [fault for _, fault in self.faults]))
        slips = slips_of(self.v, self.v_before, self.grid)
        self._probe.read(self._driving(), np.concatenate([slips, self.sources.slips]))
        return self._probe


def diverged(inverter: str, time_s: float) -> RunError:
    return RunError(
        f'the run diverged: the voltage of "{inverter}" passed {DIVERGED_ABOVE_PU:g} pu by '
        f"{time_s:g} s. `dvoc check` tells whether the gains or the step are the cause"
    )
