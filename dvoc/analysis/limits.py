"""What keeps a unit from an active power, in words."""

from dvoc.scenario.model import Scenario
from dvoc.scenario.parts import Unit


def beyond_limit(grid: Scenario, unit: Unit, p: float) -> str | None:
    """None if it can deliver `p` with its present charge or sun."""
    low, high = grid.power_limits(unit)
    limit = min(max(p, low), high)
    if abs(p - limit) <= 1e-9 * unit.rating_pu:
        return None
    if limit in (x * unit.rating_pu for x in unit.power_range):
        return f"{'above' if p > limit else 'below'} its power limit of {limit:z.4g} pu"
    if unit.battery:
        return f"beyond the {limit:z.4g} pu that its charge of {unit.battery.soc:.1%} allows"
    if p > limit:
        return f'above the {limit:z.4g} pu available from "{unit.available}"'
    return "below 0, and it has nothing to store power in"


def setpoints_beyond_limits(grid: Scenario) -> dict[str, str]:
    return {
        unit.name: f"p = {unit.p:g} is {words}"
        for unit in grid.units
        if unit.closed and (words := beyond_limit(grid, unit, unit.p))
    }
