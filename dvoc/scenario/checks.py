"""What must hold between a scenario's tables, and between an event and the grid it meets."""

from collections.abc import Iterator
from contextlib import contextmanager

from dvoc.common.errors import InputError, quoted, suggestion
from dvoc.control.state import form_of
from dvoc.scenario.events import Dispatch, Event, Fault, Set
from dvoc.scenario.model import PART_TABLES, Scenario
from dvoc.scenario.parts import INVERTER_VOLTAGES, MAX_SOURCE_VOLTAGE, Inverter, Load, Part, Source

_SETTABLE: dict[type[Part], tuple[str, ...]] = {
    Inverter: ("p", "q", "v"),
    Load: ("p", "q"),
    Source: ("v", "f_hz", "phase_jump_deg"),
}


@contextmanager
def located(prefix: str) -> Iterator[None]:
    """Say where an error raised inside belongs."""
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(prefix + line for line in str(error).splitlines())) from None


def check_scenario(scenario: Scenario) -> None:
    _check_names(scenario)
    _check_connections(scenario)
    _check_ideal_sources(scenario)
    for table in ("inverters", "sources"):
        for index, part in enumerate(getattr(scenario, table)):
            with located(f"{table}[{index}]."):
                _check_setpoints(scenario, part)
                _check_rating(part)
    for inverter in {(x.law, repr(x.model_extra)): x for x in scenario.inverters}.values():
        form_of(scenario.model_of(inverter))
    for index, event in enumerate(scenario.events):
        if event.at_s is None:
            raise InputError(f"events[{index}].at_s: missing")
    numbers = {id(event): index for index, event in enumerate(scenario.events)}
    grid = scenario
    for event in scenario.timeline():
        with located(f"events[{numbers[id(event)]}]."):
            (_check_possible if scenario.run.replay else check_event)(grid, event)
        grid = grid.after([event])


def check_event(grid: Scenario, event: Event) -> None:
    """Refuse an event that names nothing in this grid, or asks what its target cannot do."""
    _check_possible(grid, event)
    if isinstance(event, Set):
        _check_rating(grid.part(event.target).model_copy(update=event.changes))


def _check_possible(grid: Scenario, event: Event) -> None:
    if isinstance(event, Fault):
        _check_bus(grid, "target", event.target)
    elif isinstance(event, Dispatch):
        inverters = [inverter.name for inverter in grid.inverters]
        for key, table in (("p", event.p), ("v", event.v)):
            for name in table.keys() - inverters:
                raise InputError(f"{key}: no inverter {quoted(name)}{suggestion(name, inverters)}")
    else:
        with located("target: "):
            part = grid.part(event.target)
        if isinstance(event, Set):
            _check_keys(part, event)
            _check_setpoints(grid, part.model_copy(update=event.changes))


def _check_keys(part: Part, event: Set) -> None:
    kind, settable = type(part).__name__.lower(), _SETTABLE.get(type(part))
    if settable is None:
        raise InputError(f'target: {kind} "{part.name}" can only be opened and closed')
    for key in event.changes:
        if key not in settable:
            raise InputError(f'{key}: {kind} "{part.name}" takes only {", ".join(settable)}')


def _check_setpoints(grid: Scenario, part: Part) -> None:
    if isinstance(part, Inverter):
        low, high = INVERTER_VOLTAGES
        if not low <= part.v <= high:
            raise InputError(f'v: {part.v:g} pu for "{part.name}" is outside {low} to {high} pu')
    elif isinstance(part, Source):
        nominal = grid.base.frequency_hz
        if part.v > MAX_SOURCE_VOLTAGE:
            raise InputError(f'v: {part.v:g} pu for "{part.name}" is above {MAX_SOURCE_VOLTAGE:g}')
        if part.f_hz is not None and abs(part.f_hz / nominal - 1) > 0.2:
            raise InputError(
                f'f_hz: {part.f_hz:g} Hz for "{part.name}" is over 20 % from {nominal:g} Hz'
            )


def _check_rating(part: Part) -> None:
    if not isinstance(part, Inverter):
        return
    power = abs(complex(part.p, part.q))
    if power > part.rating_pu * (1 + 1e-9):
        raise InputError(
            f"{'p' if abs(part.p) >= abs(part.q) else 'q'}: p = {part.p:g} and q = {part.q:g} "
            f'make {power:.6g} pu, beyond the rating of "{part.name}", {part.rating_pu:g} pu'
        )


def _check_names(scenario: Scenario) -> None:
    for tables in (PART_TABLES, ("buses",)):
        owners: dict[str, str] = {}
        for table in tables:
            for index, part in enumerate(getattr(scenario, table)):
                place = f"{table}[{index}]"
                if owners.setdefault(part.name, place) != place:
                    raise InputError(f'{place}.name: "{part.name}" is taken by {owners[part.name]}')


def _check_bus(scenario: Scenario, field: str, name: str) -> None:
    if name not in scenario.bus_kv:
        bus = getattr(scenario.part(name), "bus", None) if name in scenario.places else None
        hint = (
            f'; it is on bus "{bus}"'
            if bus in scenario.bus_kv
            else suggestion(name, scenario.bus_kv)
        )
        raise InputError(f"{field}: no bus {quoted(name)}{hint}")


def _check_connections(scenario: Scenario) -> None:
    for table in ("inverters", "loads", "sources"):
        for index, part in enumerate(getattr(scenario, table)):
            _check_bus(scenario, f"{table}[{index}].bus", part.bus)
    for index, line in enumerate(scenario.lines):
        _check_bus(scenario, f"lines[{index}].from", line.from_bus)
        _check_bus(scenario, f"lines[{index}].to", line.to_bus)
        from_kv, to_kv = scenario.bus_kv[line.from_bus], scenario.bus_kv[line.to_bus]
        if line.length_km is not None and from_kv != to_kv:
            raise InputError(
                f'lines[{index}]: "{line.name}" joins {from_kv:g} kV to {to_kv:g} kV, '
                "so it is a transformer: give r_pu and x_pu"
            )


def _check_ideal_sources(scenario: Scenario) -> None:
    holders: dict[str, str] = {}
    for table, key in (("inverters", "x_out_pu"), ("sources", "x_pu")):
        for index, part in enumerate(getattr(scenario, table)):
            if not part.impedance and holders.setdefault(part.bus, part.name) != part.name:
                raise InputError(
                    f'{table}[{index}]: "{part.name}" and "{holders[part.bus]}" are both ideal '
                    f'sources on bus "{part.bus}"; give one an impedance ({key})'
                )
