"""All that the plant does on a step besides solving the network: meters, supplies and relays."""

from typing import NamedTuple

from dvoc.compiler.jit import inlined
from dvoc.compiler.machine import ask
from dvoc.network.algebra import copy
from dvoc.network.arrays import Mask, Phasors, Reals
from dvoc.network.solver import Equations
from dvoc.plant.meters import Meters, Readings, read_meters
from dvoc.plant.relays import Protection, protect
from dvoc.plant.step import Drives
from dvoc.plant.storage import Stores, count_loads, supply


class Devices(NamedTuple):
    readings: Readings
    meters: Meters
    stores: Stores
    protection: Protection
    available: Reals
    slips: Reals
    """The units' last answers."""
    trims: Phasors
    """To each unit's `p* + j·v*`."""
    alarm: Mask
    """The next step is not a plain one."""
    address: int
    """Of `step_devices`; 0 where a grid has no need of it."""


def step_devices(devices: Devices, drives: Drives, equations: Equations, step: int) -> bool:
    """After the network is solved."""
    readings, steps = devices.readings, step - drives.since
    read_meters(devices.meters, equations, steps)
    copy(readings.slips, devices.slips)
    is_due = supply(devices.stores, readings, drives, equations, devices.available, steps)
    count_loads(devices.stores, devices.meters, steps)
    devices.alarm[0] = protect(devices.protection, readings) or is_due
    return True


@inlined
def step_devices_at(devices: Devices, drives: Drives, equations: Equations, step: int) -> None:
    """For a compiled loop, which is then the same code for grids with devices and without."""
    if devices.address:
        ask(devices.address, devices, drives, equations, step)
