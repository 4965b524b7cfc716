"""The points that say what a unit and its battery are doing."""

from agents.modbus.points import Values, of_model
from dvoc.operation.telemetry import InverterState
from dvoc.scenario.events import WAITING
from dvoc.scenario.parts import Battery, Unit

_IDLE_BELOW = 0.005
"""Of the rating."""
_AT_LIMIT_WITHIN = 1e-3
"""Of the capacity."""
_ALARMS = {
    "frequency above": "OVER_FREQUENCY",
    "frequency below": "UNDER_FREQUENCY",
    "voltage above": "AC_OVER_VOLT",
    "voltage below": "AC_UNDER_VOLT",
}


def of_unit(unit: Unit, own: InverterState, supplied: float) -> Values:
    """`supplied` is the power of its battery or the sun, per unit."""
    alarms: list[str] = []
    if own.connected:
        state = "RUNNING"
        if own.available is not None:
            is_curtailed = own.available - supplied > _IDLE_BELOW * unit.rating_pu
            state = "THROTTLED" if is_curtailed else state if own.available else "SLEEPING"
    elif own.cause == WAITING:
        state, alarms = "STANDBY", ["GRID_DISCONNECT"]
    elif own.cause:
        named = [alarm for start, alarm in _ALARMS.items() if own.cause.startswith(start)]
        state, alarms = "FAULT", ["AC_DISCONNECT", *named]
    else:
        state = "OFF"
    return (
        of_model(103, St="MPPT" if state == "RUNNING" else state, Evt1=alarms, Evt2=[])
        | of_model(701, St="ON" if own.connected else "OFF", InvSt=state, Alrm=alarms)
        | of_model(701, ConnSt="CONNECTED" if own.connected else "DISCONNECTED")
        | of_model(701, MnAlrmInfo=own.cause or "")
        | (_of_battery(unit.battery, own, supplied / unit.rating_pu) if unit.battery else {})
    )


def charge(battery: Battery, soc: float, watts: float) -> Values:
    """`watts` are those that the inverter draws from its battery."""
    return (
        of_model(124, ChaState=100 * soc)
        | of_model(713, SoC=100 * soc, WHAvail=1e3 * battery.energy_kwh * soc)
        | of_model(802, SoC=100 * soc, W=watts)
    )


def _of_battery(battery: Battery, own: InverterState, share_of_rating: float) -> Values:
    soc = own.soc or 0.0
    if not own.connected:
        status = "OFF"
    elif abs(share_of_rating) > _IDLE_BELOW:
        status = "DISCHARGING" if share_of_rating > 0 else "CHARGING"
    elif soc < battery.soc_min + _AT_LIMIT_WITHIN:
        status = "EMPTY"
    else:
        status = "FULL" if soc > battery.soc_max - _AT_LIMIT_WITHIN else "HOLDING"
    state = "CONNECTED" if own.connected else "DISCONNECTED"
    return of_model(124, ChaSt=status) | of_model(802, ChaSt=status, State=state)
