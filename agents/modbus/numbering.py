"""Which part answers to which Modbus unit number."""

from dvoc.scenario.model import Scenario
from dvoc.scenario.parts import MAX_MODBUS_UNIT


def unit_numbers(scenario: Scenario) -> dict[str, int]:
    """A part's own `modbus_unit`; or its place in the order; or, if that is taken, the lowest free.

    Parts for which no number is left have none.
    """
    parts = *scenario.voltage_sources, *scenario.loads
    names = {part.modbus_unit: part.name for part in parts if part.modbus_unit}
    displaced = []
    for place, part in enumerate(parts, 1):
        if not part.modbus_unit and (
            place > MAX_MODBUS_UNIT or names.setdefault(place, part.name) != part.name
        ):
            displaced.append(part.name)
    free = [number for number in range(1, MAX_MODBUS_UNIT + 1) if number not in names]
    names.update(zip(free, displaced, strict=False))
    return {name: number for number, name in sorted(names.items())}
