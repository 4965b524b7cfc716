"""The offline run's compiled loop."""

from dvoc.compiler.machine import borrowed, call, monotonic
from dvoc.control.controller import CURRENT, LIMITS, SLIP, VOLTAGE
from dvoc.network.arrays import Indices, Phasors
from dvoc.network.circuit import Branches
from dvoc.network.ports import Ports
from dvoc.network.solver import Equations
from dvoc.plant.devices import Devices, step_devices_at
from dvoc.plant.sampling import Buffers, is_due, sample
from dvoc.plant.step import Drives, advance, is_bounded, measure_at

_STEPS_BETWEEN_LOOKS_AT_THE_CLOCK = 16


def plain_steps(
    drives: Drives,
    equations: Equations,
    ports: Ports | None,
    branches: Branches | None,
    measure_address: int,
    devices: Devices,
    currents: Phasors,
    buffers: Buffers,
    functions: Indices,
    memory: Phasors,
    v: Phasors,
    step: int,
    until: int,
    until_s: float,
) -> tuple[int, bool]:
    """From a step that is measured, to one whose answers `v` the plant has yet to take.

    Gives that step, which is before `until`; or else one that has no solution, and False.
    """
    drives, equations, devices = borrowed((drives, equations, devices))
    currents, buffers, v = borrowed((currents, buffers, v))
    has_room, rows = True, memory.ctypes.data
    while True:
        # In three loops, so that the processor can overlap one controller with the next.
        for k in range(len(v)):
            memory[k, CURRENT], memory[k, LIMITS] = currents[k], devices.stores.limits[k]
        for k in range(len(v)):
            if drives.closed[k]:
                call(functions[k], rows + k * memory.strides[0])
        for k in range(len(v)):
            v[k] = memory[k, VOLTAGE] if drives.closed[k] else 0j
            devices.slips[k] = memory[k, SLIP].real
        is_time = not step % _STEPS_BETWEEN_LOOKS_AT_THE_CLOCK and monotonic() > until_s
        if is_time or step + 1 >= until or devices.alarm[0] or not has_room or not is_bounded(v):
            return step, True
        advance(drives, v)
        step += 1
        if not measure_at(measure_address, drives, equations, ports, branches, step):
            return step, False
        step_devices_at(devices, drives, equations, step)
        if is_due(buffers.counts, step):
            has_room = sample(buffers, drives, equations, currents, step)
