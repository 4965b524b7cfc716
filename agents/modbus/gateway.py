"""All the devices of one grid, by unit number, through its runs. No sockets."""

import logging
import math
from collections.abc import Awaitable, Callable
from time import monotonic

from pydantic import Field

from agents.modbus.control import Command, Control, ControlState
from agents.modbus.counters import Counters
from agents.modbus.devices import Der, Meter
from agents.modbus.frames import Code, ModbusError
from agents.modbus.numbering import unit_numbers
from agents.modbus.ratings import site_size
from agents.modbus.terminals import Islands, Terminals
from dvoc.operation.orders import Ledger
from dvoc.operation.telemetry import SILENT_AFTER_S, Payload, Reply, State
from dvoc.scenario.model import Scenario
from dvoc.scenario.parts import Unit

_SAVE_EVERY_S = 1.0
_COMPLAIN_EVERY_S = 10.0

log = logging.getLogger(__name__)


class Checkpoint(Payload):
    """What a server that restarts in the same run takes up again."""

    run: str
    counters: dict[int, Counters] = Field(default_factory=dict)
    controls: dict[int, ControlState] = Field(default_factory=dict)


class Gateway:
    def __init__(
        self,
        scenario: Scenario,
        ask: Callable[[Command], Awaitable[Reply]],
        store: Callable[[Checkpoint], None],
        is_read_only: bool = False,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self.numbers, self.clock = unit_numbers(scenario), clock
        self.ask, self._store, self._is_read_only = ask, store, is_read_only
        self._scenario, site_pu = scenario, site_size(scenario)
        self._devices: dict[int, Der | Meter] = {
            number: Der(part, scenario, number)
            if isinstance(part, Unit)
            else Meter(part, scenario, number, site_pu)
            for part in (*scenario.voltage_sources, *scenario.loads)
            if (number := self.numbers.get(part.name))
        }
        self._checkpoint = Checkpoint(run="")
        self._controls: dict[int, Control] = {}
        self._ledger: Ledger | None = None
        self._islands = Islands(scenario)
        self._now: Terminals | None = None
        self._images: dict[int, bytes] = {}
        self._heard_at = self._saved_at = -math.inf
        self._complained_at: dict[tuple[int, Code | None], float] = {}

    @property
    def has_heard_grid(self) -> bool:
        return self._now is not None

    def restore(self, checkpoint: Checkpoint) -> None:
        if not self.has_heard_grid:
            self._checkpoint = checkpoint

    def hear_ledger(self, ledger: Ledger) -> None:
        if not self._ledger or self._ledger.changes != ledger.changes:
            self._islands = Islands(self._scenario.after(ledger.changes))
            if self._now and self._now.state.run == ledger.run:
                self._now, self._images = self._now.after_command(self._islands), {}
        self._ledger = ledger

    def hear_state(self, state: State) -> None:
        if not self._ledger or self._ledger.run != state.run:
            return
        if not self._now or self._now.state.run != state.run:
            self._begin(state.run)
        self._now, self._images, self._heard_at = Terminals(state, self._islands), {}, self.clock()
        for number, device in self._devices.items():
            power_va = self._now.power(device.part) * device.ratings.base_va
            self._checkpoint.counters[number].count(state.time_s, power_va)
        if self._heard_at > self._saved_at + _SAVE_EVERY_S:
            self._save()

    def now(self) -> Terminals:
        if not self._now or self.clock() > self._heard_at + SILENT_AFTER_S:
            raise ModbusError(Code.NO_RESPONSE, "the grid is silent")
        return self._now

    def read(self, unit: int, address: int, count: int) -> bytes:
        device, now = self._device(unit), self.now()
        span = device.registers.span(address, count)
        if unit not in self._images:
            values = device.values(now, self._checkpoint.counters[unit])
            if control := self._controls.get(unit):
                values |= control.points(now.state.time_s)
            self._images[unit] = device.registers.image(values)
            if beyond := device.registers.beyond_range(values):
                self._complain(unit, '{} reads "not implemented" beyond range', ", ".join(beyond))
        return self._images[unit][span]

    async def write(self, unit: int, address: int, data: bytes) -> None:
        device = self._device(unit)
        try:
            if self._is_read_only:
                raise ModbusError(Code.ILLEGAL_FUNCTION, "this server is read-only")
            self.now()
            if unit not in self._controls:
                raise ModbusError(Code.ILLEGAL_ADDRESS, "a meter has nothing to write")
            await self._controls[unit].write(device.registers.written(address, data))
        except ModbusError as error:
            self._complain(unit, "a write to {} is refused", str(error), error.code)
            raise

    async def regulate(self) -> None:
        """Call it for each new state."""
        for number in self._controls:
            try:
                await self._controls[number].regulate()
            except ModbusError as error:
                self._complain(number, "{} cannot be given its set-points", str(error), error.code)

    def _device(self, unit: int) -> Der | Meter:
        if unit not in self._devices:
            raise ModbusError(Code.NO_SUCH_UNIT)
        return self._devices[unit]

    def _begin(self, run: str) -> None:
        known = self._checkpoint if self._checkpoint.run == run else Checkpoint(run=run)
        counters = {number: known.counters.get(number, Counters()) for number in self._devices}
        self._checkpoint = Checkpoint(run=run, counters=counters)
        self._controls = {
            number: Control(device, self, known.controls.get(number, ControlState()), self._save)
            for number, device in self._devices.items()
            if isinstance(device, Der)
        }

    def _save(self) -> None:
        self._checkpoint.controls = {number: x.state for number, x in self._controls.items()}
        self._images, self._saved_at = {}, self.clock()
        self._store(self._checkpoint)

    def _complain(self, unit: int, what: str, why: str, code: Code | None = None) -> None:
        """An exception code or a missing value tells a client little, so the log tells the rest."""
        last = self._complained_at.get((unit, code), -math.inf)
        if self.clock() > last + _COMPLAIN_EVERY_S:
            self._complained_at[unit, code] = self.clock()
            log.warning("modbus: %s: %s", what.format(self._devices[unit].part.name), why)
