"""From an operator's active powers and voltages to set-points that solve the power flow."""

from contextlib import suppress

import numpy as np

from dvoc.analysis.equilibrium import Point, nominal_point
from dvoc.analysis.power_flow import (
    FEASIBLE_BELOW_PU,
    SOLVED_BELOW_PU,
    Members,
    has_source,
    powers,
    share_balance,
    unit_islands,
)
from dvoc.analysis.settling import network_of, settling_of
from dvoc.common.errors import InputError, RunError
from dvoc.grid.arrays import Grid, Reals
from dvoc.scenario.checks import check_event
from dvoc.scenario.events import Dispatch, Set
from dvoc.scenario.model import Scenario
from dvoc.scenario.parts import Inverter


def plan_dispatch(grid: Scenario, event: Dispatch) -> list[Set]:
    """New set-points for every closed inverter of the grid as it stands.

    The inverters with no `p` share the whole balance by rating. A network is seldom built for that
    flow, so where it does not fit they keep their set-points and share only what those leave.

    Raises `InputError` if there are none, or if they overload an inverter or are unstable.
    """
    _check_request(grid, event)
    grid = grid.after(Set(target=name, v=v) for name, v in event.v.items())
    present = np.array([x.p * (x.closed and x.name not in event.p) for x in grid.units])
    try:
        return _plan(grid, event, np.zeros_like(present))
    except InputError:
        if present.any():
            with suppress(InputError):
                return _plan(grid, event, present)
        raise


def _plan(grid: Scenario, event: Dispatch, kept: Reals) -> list[Set]:
    plan: dict[int, Set] = {}
    try:
        arrays = Grid.of(grid)
        point = nominal_point(arrays, network_of(arrays))
        for members in unit_islands(point):
            plan |= _plan_island(grid, point, members, event, kept)
    except RunError as error:
        raise InputError(f"the power flow has no solution: {error}") from None
    sets = [plan[k] for k in sorted(plan)]
    _check_stable(grid.after(sets))
    return sets


def _check_request(grid: Scenario, event: Dispatch) -> None:
    check_event(grid, event)
    if not any(inverter.closed for inverter in grid.units):
        raise InputError("every inverter is open, so there is nothing to dispatch")
    for key, table in (("p", event.p), ("v", event.v)):
        for name, value in table.items():
            if not grid.part(name).closed:
                raise InputError(f'{key}: "{name}" is open; close it first, or leave it out')
            alone = {"target": name, "p": 0.0, "q": 0.0, key: value}
            check_event(grid, Set.model_validate(alone))


def _plan_island(
    grid: Scenario, point: Point, members: Members, event: Dispatch, kept: Reals
) -> dict[int, Set]:
    inverters = {int(k): grid.units[k] for k in members if k < len(grid.units)}
    given = {k: event.p[x.name] for k, x in inverters.items() if x.name in event.p}
    flow, errors = share_balance(point, members, given, kept)
    error, power = float(abs(errors).max()), powers(flow)
    nobody_balances = len(given) == len(members)
    if nobody_balances and not error < FEASIBLE_BELOW_PU:
        raise InputError(
            f"the power flow has no solution: these powers sum to {sum(given.values()):z.4g} pu, "
            f"but the nearest that the network takes sum to {power[members].real.sum():z.4g} pu; "
            "leave out one inverter's p, and it takes the balance"
        )
    if not nobody_balances and not error < SOLVED_BELOW_PU:
        raise InputError(
            "the power flow has no solution: the network cannot carry these powers at these "
            f"voltages, and the nearest flow misses by {error:.3g} pu"
        )
    plan = {}
    for k, inverter in inverters.items():
        # Rounding gives back the operator's own figure, and 0 for what is zero.
        p, q = (round(float(x), 11) + 0.0 for x in (power[k].real, power[k].imag))
        if overload := _overload(inverter, p, q):
            hint = "; give every inverter a p, and the source supplies the rest"
            spares_source = has_source(point, members) and k not in given and abs(p) > abs(q)
            raise InputError(overload + hint * spares_source)
        plan[k] = Set(target=inverter.name, p=p, q=q, v=inverter.v, at_s=event.at_s)
    return plan


def _overload(inverter: Inverter, p: float, q: float) -> str | None:
    power, rating = abs(complex(p, q)), inverter.rating_pu
    need = f'"{inverter.name}" would need p = {p:.4g} and q = {q:.4g}'
    if power > rating * (1 + 1e-9):
        hint = f"; {'lower' if q > 0 else 'raise'} its v to relieve it" * (abs(q) > abs(p))
        return f"{need}, which make {power:.4g} pu, beyond its rating of {rating:g} pu{hint}"
    if inverter.i_max_pu and power / inverter.v > inverter.i_max_pu * rating:
        return (
            f"{need}, a current of {power / inverter.v:.4g} pu, beyond its current limit of "
            f"{inverter.i_max_pu * rating:g} pu"
        )
    return None


def _check_stable(grid: Scenario) -> None:
    settling = settling_of(Grid.of(grid))
    if settling.limited:
        raise InputError(f'"{settling.limited[0]}" would settle at its current limit')
    if settling.point is None:
        raise InputError("the grid would be unstable: it has no equilibrium at these set-points")
    if not settling.stable:
        raise InputError(
            "the grid would be unstable at these set-points: a disturbance grows at "
            f"{settling.eigenvalues[0].real:.3g} /s"
        )
