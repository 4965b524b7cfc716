"""The offline run's loop."""

from dvoc.compiler.machine import borrowed, monotonic
from dvoc.offline.controllers import Addresses, answer
from dvoc.plant.sampling import Buffers, is_next_plain, take_plain_step
from dvoc.plant.step import PlantArrays

_STEPS_BETWEEN_LOOKS_AT_THE_CLOCK = 16


def plain_steps(
    plant: PlantArrays,
    buffers: Buffers,
    controllers: Addresses,
    step: int,
    until: int,
    until_s: float,
) -> tuple[int, bool]:
    """From a step that is measured, to one whose answers the plant has yet to take.

    Gives that step, which is before `until`; or else one that has no solution, and False.
    """
    plant, buffers, controllers = borrowed((plant, buffers, controllers))
    while True:
        if not answer(controllers) or step + 1 >= until or not is_next_plain(plant, buffers):
            return step, True
        if step % _STEPS_BETWEEN_LOOKS_AT_THE_CLOCK == 0 and monotonic() > until_s:
            return step, True
        step += 1
        if not take_plain_step(plant, buffers, step):
            return step, False
