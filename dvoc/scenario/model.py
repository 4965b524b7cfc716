"""A scenario: a grid as it stands, and the events to come."""

import cmath
import hashlib
import json
import math
import statistics
from collections.abc import Iterable
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field

from dvoc.common.errors import InputError, quoted, suggestion
from dvoc.control.model import Model
from dvoc.control.registry import Origin, model_named, origin_of
from dvoc.scenario.events import Close, Event, Open, Set
from dvoc.scenario.fields import Name, Table
from dvoc.scenario.model_keys import validated
from dvoc.scenario.parts import Base, Bus, Inverter, Line, Load, Part, Run, Source

PART_TABLES = ("inverters", "lines", "loads", "sources")


class Scenario(Table):
    """Immutable. `load_scenario` makes one and checks it."""

    format: Literal[1] = 1
    name: Name
    description: Annotated[str, Field(strict=True)] = ""
    base: Base
    run: Run = Field(default_factory=Run)
    buses: tuple[Bus, ...] = ()
    inverters: tuple[Inverter, ...] = Field(min_length=1)
    lines: tuple[Line, ...] = ()
    loads: tuple[Load, ...] = ()
    sources: tuple[Source, ...] = ()
    events: tuple[Event, ...] = ()

    # Copies made by `after` inherit these caches, so they hold nothing that an event changes.

    @cached_property
    def places(self) -> dict[str, tuple[str, int]]:
        """Each part's table, and its index there."""
        return {
            part.name: (table, index)
            for table in PART_TABLES
            for index, part in enumerate(getattr(self, table))
        }

    @cached_property
    def bus_kv(self) -> dict[str, float]:
        """Every bus's nominal voltage: the declared buses, then the inverters' own."""
        declared = {bus.name: bus.voltage_kv or self.base.voltage_kv for bus in self.buses}
        own = [inv.bus for inv in self.inverters if inv.bus == inv.name and inv.bus not in declared]
        return declared | dict.fromkeys(own, self.base.voltage_kv)

    @cached_property
    def line_impedances(self) -> list[complex]:
        base_mva = self.base.power_mva
        return [line.impedance(self.bus_kv[line.to_bus] ** 2 / base_mva) for line in self.lines]

    @cached_property
    def _median_line_angle(self) -> float:
        impedances = self.line_impedances or [z for inv in self.inverters if (z := inv.impedance)]
        return statistics.median(map(cmath.phase, impedances or [1j]))

    @property
    def drivers(self) -> tuple[Inverter | Source, ...]:
        """The parts that impose a voltage."""
        return *self.inverters, *self.sources

    @property
    def omega0(self) -> float:
        return math.tau * self.base.frequency_hz

    def kappa(self, inverter: Inverter) -> float:
        """The inverter's κ in radians."""
        if inverter.kappa_deg is None:
            return self._median_line_angle
        return math.radians(inverter.kappa_deg)

    def model_of(self, inverter: Inverter) -> Model:
        """The inverter's model, at its present set-points."""
        given = {"p_set": inverter.p, "q_set": inverter.q, "v_set": inverter.v}
        own = {"rating_pu": inverter.rating_pu, "impedance": inverter.impedance}
        grid = {"kappa": self.kappa(inverter), "omega0": self.omega0, "v0": complex(*inverter.v0)}
        return validated(model_named(inverter.law), inverter.model_keys | given | own | grid)

    def step_at(self, time_s: float) -> int:
        """The first step at or after a time, forgiving the rounding of decimal fractions."""
        steps = time_s / self.run.step_s
        return math.ceil(steps - 1e-6 - 1e-14 * steps)

    def time_at(self, step: int) -> float:
        return float(f"{step * self.run.step_s:.15g}")

    def part(self, name: str) -> Part:
        if name not in self.places:
            hint = "; that is a bus" * (name in self.bus_kv) + suggestion(name, self.places)
            raise InputError(f"no inverter, line, load or source {quoted(name)}{hint}")
        table, index = self.places[name]
        part: Part = getattr(self, table)[index]
        return part

    def timeline(self) -> list[Event]:
        """The events in the order in which they happen: by step, then as in the file."""
        return sorted(self.events, key=lambda event: self.step_at(event.at_s or 0))

    def after(self, events: Iterable[Event]) -> Self:
        """The grid as these events leave it. A fault clears, so it leaves no trace here."""
        tables: dict[str, list[Part]] = {}
        for event in events:
            if isinstance(event, Set | Open | Close):
                table, index = self.places[event.target]
                if table not in tables:
                    tables[table] = list(getattr(self, table))
                tables[table][index] = _changed(tables[table][index], event)
        return self.model_copy(update={table: tuple(parts) for table, parts in tables.items()})

    def fingerprint(self) -> str:
        """Equal for two scenarios that describe the same grid and events, with the same models."""
        tables = self.model_dump(exclude={"description"}, exclude_defaults=True)
        sources = {law: origin.digest for law, origin in self.origins().items()}
        content = json.dumps([tables, sources], sort_keys=True, default=str)
        return hashlib.sha256(content.encode()).hexdigest()[:16]

    def origins(self) -> dict[str, Origin]:
        """Of the laws that it uses and that are not built in."""
        laws = sorted({inverter.law for inverter in self.inverters})
        return {law: origin for law in laws if (origin := origin_of(law))}


def _changed(part: Part, event: Set | Open | Close) -> Part:
    if not isinstance(event, Set):
        return part.model_copy(update={"closed": isinstance(event, Close)})
    changes = event.changes
    if isinstance(part, Source):
        changes["angle_deg"] = (part.angle_deg + changes.pop("phase_jump_deg", 0)) % 360
    return part.model_copy(update=changes)
