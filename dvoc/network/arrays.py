"""A grid at one instant, as arrays. This is where a scenario stops: the physics sees only these."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dvoc.control.inner_loops import InnerLoops
from dvoc.control.model import UNLIMITED, Model, changed
from dvoc.scenario.events import Fault
from dvoc.scenario.model import Scenario

Phasors = NDArray[np.complex128]
Reals = NDArray[np.float64]
Indices = NDArray[np.int_]
Mask = NDArray[np.bool_]
Records = NDArray[Any]

BOLTED_PU = 1e-6
"""The resistance that stands for a fault of none."""


class Buses(NamedTuple):
    names: tuple[str, ...]
    shunts: Phasors
    """With the faults."""


class Lines(NamedTuple):
    starts: Indices
    ends: Indices
    impedances: Phasors
    taps: Phasors
    charging: Reals
    closed: Mask


class Loads(NamedTuple):
    names: tuple[str, ...]
    buses: Indices
    demands: Phasors
    """p − jq, times its profile."""
    holds_power: Mask
    closed: Mask
    varies: Mask
    """Between switchings."""

    @property
    def admittances(self) -> Phasors:
        return self.demands * self.closed


class Drivers(NamedTuple):
    """The parts that impose a voltage: the inverters, the generators, then the sources."""

    names: tuple[str, ...]
    buses: Indices
    impedances: Phasors
    limits: Reals
    """Of the current; infinite for one that has none."""
    has_inner_loops: Mask
    """Those limit the current, which the network does for the others."""
    kappas: Reals
    closed: Mask
    """One that follows counts as open while nothing forms its island's grid."""
    forms_grid: Mask
    at_terminals: Mask
    """Whether its meter is at its bus, and not at its own voltage."""
    varies: Mask
    """Its impedance, between switchings."""

    @property
    def is_limited_by_network(self) -> Mask:
        return np.asarray(np.isfinite(self.limits) & ~self.has_inner_loops)


class Units(NamedTuple):
    powers: Phasors
    voltages: Reals
    """Both are set-points."""
    ratings: Reals
    external: Mask
    p_lows: Reals
    p_highs: Reals
    """With its present charge or sun."""


class Sources(NamedTuple):
    voltages: Reals
    angles: Reals
    slips: Reals


@dataclass(frozen=True, eq=False)
class Grid:
    frequency_hz: float
    step_s: float
    has_dynamic_lines: bool
    buses: Buses
    lines: Lines
    loads: Loads
    drivers: Drivers
    units: Units
    sources: Sources
    _make_models: Callable[[], list[Model]]

    @classmethod
    def of(
        cls, scenario: Scenario, faults: Sequence[Fault] = (), varying: Collection[str] = ()
    ) -> Self:
        """`varying` names the loads and sources whose admittance is on a ramp."""
        bus = scenario.bus_index
        lines = _lines(scenario, bus)
        return cls(
            scenario.base.frequency_hz,
            scenario.run.step_s,
            scenario.run.lines == "dynamic",
            _buses(scenario, faults, bus),
            lines,
            _loads(scenario, bus, varying),
            _energised(_drivers(scenario, bus, varying), lines, len(bus)),
            _units(scenario),
            _sources(scenario),
            lambda: [*map(scenario.whole_model_of, scenario.units)],
        )

    @cached_property
    def models(self) -> list[Model]:
        """The units'. The network needs none, so they are made only when asked for.

        Like the analysis's network, they are without the limits of inner loops.
        """
        return [
            changed(model, current_limit=UNLIMITED) if isinstance(model, InnerLoops) else model
            for model in self._make_models()
        ]

    @cached_property
    def outer(self) -> Self:
        """As its laws see it at rest: inner loops are their virtual impedance, and no more."""
        if not self.drivers.has_inner_loops.any():
            return self
        models, impedances = list(self.models), self.drivers.impedances.copy()
        for k, model in enumerate(models):
            if isinstance(model, InnerLoops):
                models[k] = model.inner
                impedances[k] += model.virtual / model.rating_pu
        drivers = self.drivers._replace(
            impedances=impedances, has_inner_loops=np.zeros(len(impedances), bool)
        )
        return replace(self, drivers=drivers, _make_models=lambda: models)

    @property
    def unit_count(self) -> int:
        return len(self.units.ratings)

    @property
    def omega0(self) -> float:
        return 2 * np.pi * self.frequency_hz


def _buses(scenario: Scenario, faults: Sequence[Fault], bus: dict[str, int]) -> Buses:
    shunts = np.zeros(len(bus), complex)
    shunts[: len(scenario.buses)] = [complex(x.g_pu, x.b_pu) for x in scenario.buses]
    for fault in faults:
        shunts[bus[fault.target]] += 1 / max(complex(fault.r_pu, fault.x_pu), BOLTED_PU, key=abs)
    return Buses(tuple(bus), shunts)


def _lines(scenario: Scenario, bus: dict[str, int]) -> Lines:
    lines = scenario.lines
    shifts = np.radians([line.shift_deg for line in lines])
    return Lines(
        starts=np.array([bus[line.from_bus] for line in lines], int),
        ends=np.array([bus[line.to_bus] for line in lines], int),
        impedances=np.array(scenario.line_impedances, complex),
        taps=np.array([line.ratio for line in lines]) * np.exp(1j * shifts),
        charging=np.array([line.b_pu for line in lines], float),
        closed=np.array([line.closed for line in lines], bool),
    )


def _loads(scenario: Scenario, bus: dict[str, int], varying: Collection[str]) -> Loads:
    loads = scenario.loads
    demands = [complex(x.p, -x.q) * scenario.profile(x.profile).value for x in loads]
    return Loads(
        names=tuple(load.name for load in loads),
        buses=np.array([bus[load.bus] for load in loads], int),
        demands=np.array(demands, complex),
        holds_power=np.array([load.model == "power" for load in loads], bool),
        closed=np.array([load.closed for load in loads], bool),
        varies=np.array([bool(load.profile) or load.name in varying for load in loads], bool),
    )


def _drivers(scenario: Scenario, bus: dict[str, int], varying: Collection[str]) -> Drivers:
    drivers, inverters, sources = scenario.drivers, scenario.units, len(scenario.sources)
    limits = [(inverter.i_max_pu or np.inf) * inverter.rating_pu for inverter in inverters]
    models = [unit.model_class for unit in inverters]
    return Drivers(
        names=tuple(driver.name for driver in drivers),
        buses=np.array([bus[driver.bus] for driver in drivers]),
        impedances=np.array([driver.impedance for driver in drivers], complex),
        limits=np.array(limits + [np.inf] * sources),
        has_inner_loops=np.array([bool(unit.inner) for unit in inverters] + [False] * sources),
        kappas=np.array([*map(scenario.kappa, inverters)] + [0.0] * sources),
        closed=np.array([driver.closed for driver in drivers]),
        forms_grid=np.array([model.forms_grid for model in models] + [True] * sources),
        at_terminals=np.array([model.at_terminals for model in models] + [True] * sources),
        varies=np.array([driver.name in varying for driver in drivers]),
    )


def _energised(drivers: Drivers, lines: Lines, buses: int) -> Drivers:
    if drivers.forms_grid.all():
        return drivers
    islands = components(lines.starts[lines.closed], lines.ends[lines.closed], buses)[drivers.buses]
    is_formed = np.isin(islands, islands[drivers.closed & drivers.forms_grid])
    return drivers._replace(closed=drivers.closed & is_formed)


def components(starts: Indices, ends: Indices, size: int) -> Indices:
    """A label for each node, which is the same for those that these branches join."""
    graph = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1])


def _units(scenario: Scenario) -> Units:
    inverters = scenario.units
    p_lows, p_highs = np.array([*map(scenario.power_limits, inverters)]).reshape(-1, 2).T
    return Units(
        powers=np.array([complex(inverter.p, inverter.q) for inverter in inverters]),
        voltages=np.array([inverter.v for inverter in inverters], float),
        ratings=np.array([inverter.rating_pu for inverter in inverters], float),
        external=np.array([inverter.external for inverter in inverters]),
        p_lows=p_lows,
        p_highs=p_highs,
    )


def _sources(scenario: Scenario) -> Sources:
    sources, nominal = scenario.sources, scenario.base.frequency_hz
    return Sources(
        voltages=np.array([source.v for source in sources], float),
        angles=np.radians([source.angle_deg for source in sources]),
        slips=np.array([(source.f_hz or nominal) / nominal - 1 for source in sources], float),
    )
