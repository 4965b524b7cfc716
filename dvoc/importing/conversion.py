"""From a case to the scenario whose equilibrium is that case's power flow."""

from collections.abc import Iterator
from statistics import mode

from dvoc.importing.case import Branch, Case, note
from dvoc.importing.flow import Flow
from dvoc.importing.rounding import powers, short
from dvoc.importing.units import Keys, Units
from dvoc.scenario.files import parse_scenario
from dvoc.scenario.model import Scenario

USUAL_FREQUENCY_HZ = 50.0


def scenario_of(case: Case, flow: Flow, units: Units, name: str, description: str) -> Scenario:
    base_kv = _base_kv(case)
    return parse_scenario(
        {
            "name": name,
            "description": description,
            "base": {
                "power_mva": short(case.power_mva),
                "voltage_kv": short(base_kv),
                "frequency_hz": case.frequency_hz or USUAL_FREQUENCY_HZ,
            },
            "run": {"start": "steady"},
            "buses": [_bus(case, index, base_kv) for index in range(len(case.buses))],
            **units.tables,
            "lines": [_line(case, branch) for branch in case.branches],
            "loads": [
                *(_load(case, flow, k, demand) for k, demand in enumerate(case.loads()) if demand),
                *_converters(case, flow),
            ],
        }
    )


def assumptions(case: Case, flow: Flow, units: Units, scenario: Scenario) -> Iterator[str]:
    """What the scenario says that the case does not."""
    names = [bus.name for bus in scenario.buses]
    yield from units.assumptions()
    if any(case.loads()):
        yield "loads are impedances that draw the case's demand at their solved voltage"
    if case.frequency_hz is None:
        yield f"the case has no frequency, so it is {USUAL_FREQUENCY_HZ:g} Hz (see --frequency)"
    yield from note(
        f"buses with no base voltage get {scenario.base.voltage_kv:g} kV",
        [name for name, bus in zip(names, case.buses, strict=True) if not bus.voltage_kv],
    )
    yield from note("generators on one bus share an inverter", units.shared)
    yield from note(
        "negative loads are negative impedances",
        [x.name for x in scenario.loads if x.p < 0 and x.model == "impedance"],
    )
    yield from note(
        "the ends of a DC line, and other converters, are fixed injections (constant-power loads)",
        [f"{x.name} at {names[x.bus]}" for x in case.injections],
    )
    lines = list(zip(scenario.lines, case.branches, strict=True))
    yield from note(
        "branches out of service are open lines",
        [line.name for line, branch in lines if not (line.closed or branch.has_open_switch)],
    )
    yield from note(
        "open switches are open lines, named for their branch if they have one",
        [line.name for line, branch in lines if branch.has_open_switch],
    )
    yield from note(
        "buses that no generator reaches are dead",
        [name for name, voltage in zip(names, flow.voltages, strict=True) if not voltage],
    )


def _base_kv(case: Case) -> float:
    return mode([bus.voltage_kv for bus in case.buses if bus.voltage_kv] or [1.0])


def _bus(case: Case, index: int, base_kv: float) -> Keys:
    bus = case.buses[index]
    return {
        "name": case.bus_name(index),
        "voltage_kv": None if bus.voltage_kv in (0, base_kv) else short(bus.voltage_kv),
        "g_pu": short(bus.shunt.real),
        "b_pu": short(bus.shunt.imag),
    }


def _line(case: Case, branch: Branch) -> Keys:
    return ({"name": branch.name} if branch.name else {}) | {
        "from": case.bus_name(branch.start),
        "to": case.bus_name(branch.end),
        "r_pu": short(branch.impedance.real),
        "x_pu": short(branch.impedance.imag),
        "b_pu": short(branch.charging),
        "ratio": short(branch.ratio),
        "shift_deg": short(branch.shift_deg),
        "closed": branch.closed,
    }


def _load(case: Case, flow: Flow, index: int, demand: complex) -> Keys:
    bus = case.buses[index]
    at_nominal = demand / (abs(flow.voltages[index]) or 1) ** 2
    return {
        "name": f"load{bus.label}",
        "bus": case.bus_name(index),
        "p": short(at_nominal.real),
        "q": short(at_nominal.imag),
    }


def _converters(case: Case, flow: Flow) -> Iterator[Keys]:
    for converter, power in zip(case.injections, flow.injected, strict=True):
        yield {
            "name": converter.name,
            "bus": case.bus_name(converter.bus),
            **powers(-power),
            "model": "power",
        }
