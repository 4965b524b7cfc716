"""From a case to the scenario whose equilibrium is that case's power flow."""

import math
from collections import defaultdict
from collections.abc import Iterator
from statistics import mode
from typing import Any

from dvoc.common.errors import InputError
from dvoc.importing.case import Branch, Case, Generator, note
from dvoc.importing.flow import Flow
from dvoc.scenario.files import parse_scenario
from dvoc.scenario.model import Scenario
from dvoc.scenario.parts import INVERTER_VOLTAGES

GAIN = 0.01
OUTPUT_IMPEDANCE = 0.01 + 0.1j
HEADROOM = 1.2
CURRENT_HEADROOM = 1.01
SMALLEST_RATING = 0.1
USUAL_FREQUENCY_HZ = 50.0
_LARGEST_P_MAX = 1e6
"""Beyond this, per unit, Pmax is a way to write "no limit"."""

Keys = dict[str, Any]


def scenario_of(case: Case, flow: Flow, name: str, description: str) -> Scenario:
    base_kv = _base_kv(case)
    return parse_scenario(
        {
            "name": name,
            "description": description,
            "base": {
                "power_mva": _short(case.power_mva),
                "voltage_kv": _short(base_kv),
                "frequency_hz": case.frequency_hz or USUAL_FREQUENCY_HZ,
            },
            "run": {"start": "steady"},
            "defaults": {
                "eta": GAIN,
                "alpha": GAIN,
                "r_out_pu": OUTPUT_IMPEDANCE.real,
                "x_out_pu": OUTPUT_IMPEDANCE.imag,
            },
            "buses": [_bus(case, index, base_kv) for index in range(len(case.buses))],
            "inverters": [_inverter(case, flow, group) for group in _plants(case)],
            "lines": [_line(case, branch) for branch in case.branches],
            "loads": [
                *(_load(case, flow, k) for k, bus in enumerate(case.buses) if bus.demand),
                *_converters(case, flow),
            ],
        }
    )


def assumptions(case: Case, flow: Flow, scenario: Scenario) -> Iterator[str]:
    """What the scenario says that the case does not."""
    names = [bus.name for bus in scenario.buses]
    yield (
        f"each generator bus has a dVOC inverter with eta = alpha = {GAIN}, behind "
        f"{OUTPUT_IMPEDANCE.real} + {OUTPUT_IMPEDANCE.imag}j pu; reactive limits are not kept"
    )
    if any(bus.demand for bus in case.buses):
        yield "loads are impedances that draw the case's demand at their solved voltage"
    if case.frequency_hz is None:
        yield f"the case has no frequency, so it is {USUAL_FREQUENCY_HZ:g} Hz (see --frequency)"
    yield from note(
        f"buses with no base voltage get {scenario.base.voltage_kv:g} kV",
        [name for name, bus in zip(names, case.buses, strict=True) if not bus.voltage_kv],
    )
    yield from note(
        "generators on one bus share an inverter",
        [names[group[0].bus] for group in _plants(case) if len(group) > 1],
    )
    yield from note(
        "negative loads are negative impedances",
        [x.name for x in scenario.loads if x.p < 0 and x.model == "impedance"],
    )
    yield from note(
        "the ends of a DC line, and other converters, are fixed injections (constant-power loads)",
        [f"{x.name} at {names[x.bus]}" for x in case.injections],
    )
    yield from note(
        "branches out of service are open lines", [x.name for x in scenario.lines if not x.closed]
    )
    yield from note(
        "buses that no generator reaches are dead",
        [name for name, voltage in zip(names, flow.voltages, strict=True) if not voltage],
    )


def _base_kv(case: Case) -> float:
    return mode([bus.voltage_kv for bus in case.buses if bus.voltage_kv] or [1.0])


def _plants(case: Case) -> list[list[Generator]]:
    """The generators, bus by bus."""
    by_bus = defaultdict(list)
    for generator in case.generators:
        by_bus[generator.bus].append(generator)
    return list(by_bus.values())


def _bus(case: Case, index: int, base_kv: float) -> Keys:
    bus = case.buses[index]
    return {
        "name": case.bus_name(index),
        "voltage_kv": None if bus.voltage_kv in (0, base_kv) else _short(bus.voltage_kv),
        "g_pu": _short(bus.shunt.real),
        "b_pu": _short(bus.shunt.imag),
    }


def _inverter(case: Case, flow: Flow, generators: list[Generator]) -> Keys:
    """Its set-points are those of the source behind the output impedance."""
    bus = generators[0].bus
    power, voltage = flow.generation[bus], flow.voltages[bus]
    p_max = math.fsum(x.p_max for x in generators if 0 < x.p_max < _LARGEST_P_MAX)
    current = (power / voltage).conjugate()
    needs = p_max, HEADROOM * abs(power), CURRENT_HEADROOM * abs(current), SMALLEST_RATING
    rating = float(f"{max(needs):.6g}")
    source = voltage + OUTPUT_IMPEDANCE / rating * current
    setpoint = source * current.conjugate()
    low, high = INVERTER_VOLTAGES
    if not low <= abs(source) <= high:
        raise InputError(
            f"{generators[0].place}: the inverter at {case.bus_name(bus)} would need "
            f"{abs(source):.3g} pu, outside {low} to {high} pu"
        )
    return {
        "name": f"inv{case.buses[bus].label}",
        "bus": case.bus_name(bus),
        "p": _short(round(setpoint.real, 12)),
        "q": _short(round(setpoint.imag, 12)),
        "v": _short(abs(source)),
        "rating_pu": rating,
    }


def _line(case: Case, branch: Branch) -> Keys:
    return ({"name": branch.name} if branch.name else {}) | {
        "from": case.bus_name(branch.start),
        "to": case.bus_name(branch.end),
        "r_pu": _short(branch.impedance.real),
        "x_pu": _short(branch.impedance.imag),
        "b_pu": _short(branch.charging),
        "ratio": _short(branch.ratio),
        "shift_deg": _short(branch.shift_deg),
        "closed": branch.closed,
    }


def _load(case: Case, flow: Flow, index: int) -> Keys:
    bus = case.buses[index]
    at_nominal = bus.demand / (abs(flow.voltages[index]) or 1) ** 2
    return {
        "name": f"load{bus.label}",
        "bus": case.bus_name(index),
        "p": _short(at_nominal.real),
        "q": _short(at_nominal.imag),
    }


def _converters(case: Case, flow: Flow) -> Iterator[Keys]:
    for converter, power in zip(case.injections, flow.injected, strict=True):
        yield {
            "name": converter.name,
            "bus": case.bus_name(converter.bus),
            "p": _short(round(-power.real, 12)),
            "q": _short(round(-power.imag, 12)),
            "model": "power",
        }


def _short(number: float) -> float:
    """Without the last digits' noise, or the sign of a zero."""
    return float(f"{number:.12g}") + 0.0
