"""The offline run's compiled loop."""

from dvoc.compiler.machine import borrowed, call, monotonic
from dvoc.control.controller import CURRENT, LIMITS, SLIP, VOLTAGE
from dvoc.network.arrays import Indices, Phasors
from dvoc.plant.sampling import Buffers, has_room, is_due, sample
from dvoc.plant.step import PlantArrays, advance, is_bounded, measure

_STEPS_BETWEEN_LOOKS_AT_THE_CLOCK = 16


def plain_steps(
    plant: PlantArrays,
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
    plant, buffers, v = borrowed((plant, buffers, v))
    closed, inputs, rows = plant.sources.closed, plant.devices.storage.inputs, memory.ctypes.data
    while True:
        # In three loops, so that the processor can overlap one controller with the next.
        for k in range(len(v)):
            memory[k, CURRENT] = plant.currents[k]
            memory[k, LIMITS] = complex(inputs[k]["p_low"], inputs[k]["p_high"])
        for k in range(len(v)):
            if closed[k]:
                call(functions[k], rows + k * memory.strides[0])
        for k in range(len(v)):
            v[k] = memory[k, VOLTAGE] if closed[k] else 0j
            plant.devices.meters.slips[k] = memory[k, SLIP].real
        is_time = not step % _STEPS_BETWEEN_LOOKS_AT_THE_CLOCK and monotonic() > until_s
        is_last = is_time or step + 1 >= until or not has_room(buffers)
        if is_last or plant.devices.alarm[0] or not is_bounded(v):
            return step, True
        advance(plant.sources, v)
        step += 1
        if not measure(plant, step):
            return step, False
        if is_due(buffers, step):
            sample(buffers, plant, step)
