"""The grid as the controllers meet it: step by step, through its events. Live and offline."""

import cmath
from collections.abc import Sequence
from typing import Any

import numpy as np

from dvoc.common.energy import Energy
from dvoc.common.errors import InputError, RunError
from dvoc.compiler.jit import compile_for, compiled, lowered
from dvoc.control.controller import Controller, Start
from dvoc.network.arrays import Grid, Phasors, Reals
from dvoc.network.circuit import Circuit
from dvoc.network.linear import Network
from dvoc.network.ports import vary
from dvoc.plant.agenda import OWN, Agenda, Happening
from dvoc.plant.devices import Devices, step_devices
from dvoc.plant.faults import Faults
from dvoc.plant.meters import Meters, Readings, read_meters
from dvoc.plant.ramps import NEVER, OF_THE_NETWORK, Ramps, along
from dvoc.plant.readings import slips_of
from dvoc.plant.relays import LIVE_ABOVE_PU, UNFORMED, Relays, follows
from dvoc.plant.step import DIVERGED_ABOVE_PU, Drives, advance, is_bounded, measure, turn_sources
from dvoc.plant.storage import Supplies
from dvoc.plant.synchronism import Gap, Probe, window_of
from dvoc.plant.trims import Trims
from dvoc.scenario.events import SILENCE, WAITING, Action, Close, Dispatch, Fault, Open, Set
from dvoc.scenario.model import Scenario

_SYNCHRONISM_EVERY_S = 0.02


class Plant:
    """Call `measure`, then `advance`, once for each step. All is in the rotating frame.

    A step on which anything happens is `eventful`. On it, `switched` says that the currents may
    have jumped, and `starts` names the units whose controllers begin afresh. The steps before
    `next_due` are plain: a compiled loop may take them on `arrays`, and then set `step`.
    """

    def __init__(self, scenario: Scenario, starts: Sequence[Start]) -> None:
        self.scenario = scenario
        """As the events have left it, or will when its ramps have ended."""
        self.step = self.next_due = 0
        self.agenda, self.faults = Agenda(), Faults(scenario)
        self.happenings: list[Happening] = []
        self.silent: set[str] = set()
        """The units that are open because their controllers do not answer."""
        self.eventful, self.switched, self.is_trimmed = True, False, False
        self.starts = {k: start for k, start in enumerate(starts) if scenario.units[k].closed}
        grid = self._grid = Grid.of(scenario)
        e, self.v_before = np.zeros(len(scenario.drivers), complex), np.zeros(len(starts), complex)
        self.v, self.slips = e[: len(starts)], np.full(len(starts), np.nan)
        """The slips are those that the units tell."""
        self._drift: Reals = np.zeros(len(scenario.sources))
        """How far each source has turned by its frequency alone."""
        self._waiting: list[tuple[int, Close, int]] = []
        self._probe: Probe | None = None
        self._switch_at = NEVER
        self._ramps, self._relays, self._trims = Ramps(), Relays(scenario), Trims(scenario)
        self._supplies = Supplies(scenario, grid)
        self._courses = self._ramps.courses(scenario, grid, 0)
        sizes, turns = self._courses.sizes, self._courses.turns
        self.drives = Drives(e, self.v_before, grid.drivers.closed, sizes, turns, 0)
        nodes = len(grid.buses.names) + np.count_nonzero(grid.drivers.impedances)
        self.readings = np.zeros(4 * len(starts) + len(scenario.places) + nodes, complex)
        self._has_ports, self._devices_address = _may_have_ports(scenario, grid), 0
        self._begin()
        for event in scenario.events:
            assert not isinstance(event, Dispatch), "dispatches are planned before a run"
            self.schedule(event)

    def schedule(self, event: Action, ticket: int = 0) -> None:
        """Have an event happen at its time, or on the coming step if it has none."""
        step = max(self.step, self.scenario.step_at(event.at_s or 0))
        self.agenda.add(step, event, ticket)
        self.next_due = min(self.next_due, step)

    def measure(self) -> Phasors:
        """Let this step's events happen; give the units' currents, then the sources'."""
        if self.step >= self.next_due or self.devices.alarm[0]:
            self._carry_out_events()
        if self._is_interpreted:
            solver = self.circuit.solver
            arrays = self.drives, solver.equations, solver.ports, self.circuit.branches
            is_solved = measure(*arrays, self.step)
        else:
            is_solved = compiled(measure)(*self.arrays, self.step)
        if not is_solved:
            raise self.failure()
        if self.scenario.has_devices:
            compiled(step_devices)(self.devices, *self.arrays[:2], self.step)
        return self.currents

    def read_meters(self) -> Phasors:
        """All of `readings` that a grid without devices has too."""
        compiled(read_meters)(self.devices.meters, self.arrays[1], self.step - self.drives.since)
        return self.readings.copy()

    def setpoints(self) -> list[tuple[float, float, float]]:
        """Each unit's p*, q* and v*, with its trims."""
        pairs = zip(self.scenario.units, self._trims.values.tolist(), strict=True)
        return [(unit.p + trim.real, unit.q, unit.v + trim.imag) for unit, trim in pairs]

    def source_frequencies(self) -> dict[str, float]:
        scenario, line = self.scenario, self._ramps.line
        return {x.name: line(scenario, x.name, "f_hz", self.step)[0] for x in scenario.sources}

    def energy(self) -> Energy | None:
        return self._supplies.energy() if self.scenario.has_devices else None

    def advance(self, v: Phasors) -> None:
        """Take the units' voltages for the next step. Raises `RunError` if they diverge."""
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
        if self.eventful or self.is_trimmed:
            self.eventful, self.switched, self.is_trimmed, self.starts = False, False, False, {}

    def failure(self) -> RunError:
        """Why this step has no solution."""
        cause = self.circuit.solver.failure(self.drives.e)
        return RunError(f"at {self.scenario.time_at(self.step):g} s, {cause}")

    @property
    def _is_interpreted(self) -> bool:
        """A command has made a port on a grid that had none, and no step can wait for Numba."""
        return not self._has_ports and len(self.circuit.solver.ports.inputs) > 0

    def _begin(self) -> None:
        scenario = self.scenario
        for unit, is_formed in zip(scenario.units, self._grid.drivers.closed, strict=False):
            if unit.closed and follows(unit) and not (is_formed and scenario.run.start == "steady"):
                self._await_voltage(unit.name, WAITING)
        if self.switched:
            self._grid, self.switched = Grid.of(self.scenario), False
        self._retune()
        for index, start in self.starts.items():
            self._start(index, start)
        buses = range(len(self._grid.buses.names) * self._grid.has_dynamic_lines)
        self._connect(np.array([*map(self._probed().slip_at, buses)] if buses else [], complex))
        if scenario.run.start == "steady":
            self._relays.arm(self.circuit.solver.network.bus_islands >= 0)
        self.measure_address = compile_for(measure, *self.arrays, 0)
        if scenario.has_devices:
            self._devices_address = compile_for(step_devices, self.devices, *self.arrays[:2], 0)
            self._bind()

    def _retune(self) -> None:
        """Draw up the courses from this step on. A source's phase stays continuous."""
        grid, steps = self._grid, self.step - self.drives.since
        self._open = np.flatnonzero(~grid.drivers.closed[: len(self.v)])
        self._drift += along(self._courses.turns.T, float(steps))
        courses = self._courses = self._ramps.courses(self.scenario, grid, self.step)
        angles = courses.turns + np.outer(grid.sources.angles + self._drift, [1, 0, 0])
        self.drives = self.drives._replace(
            closed=grid.drivers.closed, sizes=courses.sizes, angles=angles, since=self.step
        )
        turn_sources(self.drives, self.step)

    def _connect(self, before: Circuit | Phasors) -> None:
        self.circuit = Circuit(self._grid, self.drives.e, before)
        self.currents = self.circuit.solver.i
        self._equations = lowered(self.circuit.solver.equations)
        self._bind()

    def _bind(self) -> None:
        circuit, courses = self.circuit, self._courses
        circuit.solver.follow(courses.demands, courses.impedances)
        ports = circuit.solver.ports if self._has_ports else None
        self.arrays: tuple[Any, ...] = self.drives, self._equations, ports, circuit.branches
        readings = Readings.of(self.readings, self.scenario)
        self.devices = Devices(
            readings,
            Meters.of(circuit, readings, courses.demands),
            self._supplies.stores,
            self._relays.protection,
            courses.available,
            self.slips,
            self._trims.values,
            np.zeros(1, bool),
            self._devices_address,
        )

    def _carry_out_events(self) -> None:
        if self.faults.clear(self.step):
            self._switch()
        if self.step >= self._switch_at:
            self._switch_at = NEVER
            self._switch()
        if is_corner := self.step >= self._courses.until:
            if self._ramps.end(self.step):
                self._switch()
            self._retune()
        if self.devices.alarm[0]:
            islands = self.circuit.solver.network.driver_islands
            for action in [*self._relays.actions(), *self._supplies.trips(islands)]:
                self._carry_out(action, OWN)
        waiting, self._waiting = self._waiting, []
        for until, close, ticket in waiting:
            if self.step >= until or self.step % self._stride_of(close) == 0:
                self._close(close, ticket, until)
            else:
                self._waiting.append((until, close, ticket))
        for event, ticket in self.agenda.due(self.step):
            self._carry_out(event, ticket)
        if self.step >= self._trims.next_step:
            gaps = [x for _, close, _ in self._waiting if close.steer and (x := self._gap(close))]
            units, limits = self.scenario.units, self._supplies.stores.limits
            self.is_trimmed = self._trims.adjust(self.step, self._probed(), gaps, units, limits)
        if self.switched:
            self._update()
            try:
                self._connect(self.circuit)
            except (InputError, RunError) as error:
                raise RunError(f"at {self.scenario.time_at(self.step):g} s, {error}") from None
        elif is_corner:
            self._bind()
        upcoming = self.agenda.next_step, self.faults.next_step, self._trims.next_step
        self.next_due = min(*upcoming, self._switch_at, self._courses.until)
        for until, close, _ in self._waiting:
            stride = self._stride_of(close)
            self.next_due = min(self.next_due, until, self.step + stride - self.step % stride)
        if self._is_interpreted:
            self.next_due = self.step + 1

    def _stride_of(self, close: Close) -> int:
        """A look at synchronism takes Python, which a long wait or a short step cannot afford."""
        is_costly = close.steer or self._grid.drivers.has_inner_loops.any()
        return max(1, self.scenario.step_at(_SYNCHRONISM_EVERY_S * is_costly))

    def _carry_out(self, event: Action, ticket: int) -> None:
        if not isinstance(event, Close):
            for each in self.scenario.spelt_out(event):
                assert not isinstance(each, Dispatch)
                self._apply(each, ticket)
            return
        if event.steer:
            self.happenings.append(Happening(self.step, event, ticket, has_only_begun=True))
            self._trims.steer_from(self.step)
        self._close(event, ticket, self.step + self.scenario.step_at(event.timeout_s))

    def _apply(self, event: Action, ticket: int) -> None:
        self.eventful = True
        self.happenings.append(Happening(self.step, event, ticket))
        if isinstance(event, Fault):
            self.faults.add(event, self.step)
            self._switch()
            return
        before, self.scenario = self.scenario, self.scenario.after([event])
        has_changed = self.scenario.part(event.target) != before.part(event.target)
        index = before.unit_index(event.target)
        if isinstance(event, Set):
            has_changed = index is None and (
                self._ramps.begin(event, before, self.step) or has_changed
            )
        else:
            self._relays.note(event.target, isinstance(event, Close), ticket == OWN)
            self.silent.discard(event.target)
        if isinstance(event, Open) and event.cause == SILENCE:
            self.silent.add(event.target)
        if isinstance(event, Open):
            self._cancel_closing(event.target)
        if isinstance(event, Open) and index is not None:
            self.starts.pop(index, None)
            self._put(index, 0, 0)
        if has_changed and self._acts_after_its_step(event):
            self._switch_at = self.step + 1
        elif has_changed:
            self._switch()

    def _acts_after_its_step(self, event: Action) -> bool:
        """A switching acts over the step that ends at its time. For a jump of a source's voltage,
        inner loops are fast enough to show that.
        """
        is_jump = isinstance(event, Set) and {"v", "phase_jump_deg"} >= event.changes.keys()
        return is_jump and any(self._grid.drivers.has_inner_loops) and not self._ramps.are_moving

    def _close(self, event: Close, ticket: int, until: int) -> None:
        part, index = self.scenario.part(event.target), self.scenario.unit_index(event.target)
        if not part.closed and index is not None:
            self._close_unit(index, event, ticket)
            return
        gap, window = self._gap(event), window_of(event, (until - self.step) * self._grid.step_s)
        if not (obstacle := gap and gap.obstacle(window, self._grid.frequency_hz)):
            self._apply(event, ticket)
        elif self.step < until:
            self._waiting.append((until, event, ticket))
        else:
            self._refuse(event, ticket, f"after {event.timeout_s:g} s, {obstacle}")

    def _close_unit(self, index: int, event: Close, ticket: int) -> None:
        unit, start = self.scenario.units[index], self._probed().start_for(index)
        is_live = abs(start.v) > LIVE_ABOVE_PU
        if not is_live and not follows(unit):
            if ticket == OWN and not self._supplies.has_reserve(index):
                self._relays.note(unit.name, closed=False, is_own=True)
                return
            if cause := self._supplies.exhaustion(index):
                self._refuse(event, ticket, f"{cause}, and its bus is not live")
                return
        self._start(index, start)
        self._apply(event, ticket)
        if not is_live and follows(unit):
            self._await_voltage(unit.name, WAITING)

    def _refuse(self, event: Close, ticket: int, cause: str) -> None:
        refusal = f'"{event.target}" stays open: {cause}'
        self.happenings.append(Happening(self.step, event, ticket, refusal))
        self._relays.note(event.target, closed=False, is_own=ticket == OWN)

    def _gap(self, event: Close) -> Gap | None:
        if self.scenario.part(event.target).closed:
            return None
        return self._probed().gap(*self.scenario.places[event.target])

    def _cancel_closing(self, target: str) -> None:
        for _, close, ticket in self._waiting:
            if close.target == target:
                refusal = f'"{target}" was told to open while it waited for synchronism'
                self.happenings.append(Happening(self.step, close, ticket, refusal))
        self._waiting = [entry for entry in self._waiting if entry[1].target != target]

    def _await_voltage(self, name: str, cause: str) -> None:
        self._apply(Open(target=name, cause=cause), OWN)
        self._relays.await_voltage(name)

    def _start(self, index: int, start: Start) -> None:
        if start.slip is None:
            model = self.scenario.model_of(self.scenario.units[index])
            start = Start(Controller(model, self.scenario.run.step_s).voltage(), None)
        self.starts[index] = start
        self._put(index, start.v, start.slip or 0)

    def _put(self, index: int, v: complex, slip: float) -> None:
        self.v[index], self.slips[index] = v, np.nan
        self.v_before[index] = v * cmath.rect(1, -slip * self._grid.omega0 * self._grid.step_s)

    def _switch(self) -> None:
        self.eventful = self.switched = True
        self._probe = None

    def _update(self) -> None:
        present, faults = self._ramps.present(self.scenario, self.step), list(self.faults)
        self._grid = Grid.of(present, faults, self._ramps.varying())
        for unit, is_formed in zip(present.units, self._grid.drivers.closed, strict=False):
            if unit.closed and not is_formed:
                self._await_voltage(unit.name, UNFORMED)
        self._retune()

    def _probed(self) -> Probe:
        """The grid as it stands at this instant, between two events of one step."""
        if self._probe is None:
            if self.switched:
                self._update()
            self._probe = Probe(Network(self._grid))
        turn_sources(self.drives, self.step)
        steps, step_rad = self.step - self.drives.since, self._grid.omega0 * self._grid.step_s
        self._probe.solver.follow(self._courses.demands, self._courses.impedances)
        vary(self._probe.solver.ports, steps)
        of_sources = self.drives.angles @ [0, 1, 2 * steps] / step_rad
        slips = np.concatenate([slips_of(self.v, self.v_before, step_rad), of_sources])
        self._probe.read(self.drives.e, slips)
        return self._probe


def _may_have_ports(scenario: Scenario, grid: Grid) -> bool:
    """Their code takes long to compile, so other grids go without."""
    ramps = [x for x in scenario.events if isinstance(x, Set) and x.ramp_s]
    conductances = [*grid.buses.shunts.real, *grid.loads.demands.real]
    conductances += [
        x.p or 0 for x in scenario.events if isinstance(x, Set) and x.target in grid.loads.names
    ]
    return bool(
        grid.drivers.is_limited_by_network.any()
        or (grid.loads.holds_power | grid.loads.varies).any()
        or (grid.has_dynamic_lines and min(conductances) < 0)
        or any(key in OF_THE_NETWORK for ramp in ramps for key in ramp.changes)
    )
