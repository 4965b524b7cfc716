"""The faults that are on a grid."""

from collections.abc import Iterator

from dvoc.plant.ramps import NEVER
from dvoc.scenario.events import Fault
from dvoc.scenario.model import Scenario

_ARC_FROM_PU, _ARC_UNTIL_PU, _ARC_DOUBLES_S = 0.05, 4.0, 0.001


class Faults:
    """A real fault ends at a zero of its current. Chopped, that would all charge the capacitors of
    inner loops, so in a grid with those it fades as an arc does.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._step_at = scenario.step_at
        self._fade = any(unit.inner for unit in scenario.units)
        self._faults: list[tuple[int, Fault]] = []

    def __iter__(self) -> Iterator[Fault]:
        return (fault for _, fault in self._faults)

    @property
    def next_step(self) -> int:
        return min((until for until, _ in self._faults), default=NEVER)

    def add(self, fault: Fault, step: int) -> None:
        self._faults.append((step + max(1, self._step_at(fault.duration_s)), fault))

    def clear(self, step: int) -> bool:
        """Whether any has ended."""
        ended = [fault for until, fault in self._faults if until <= step]
        self._faults = [(until, fault) for until, fault in self._faults if until > step]
        for fault in ended if self._fade else ():
            r_pu = max(2 * abs(complex(fault.r_pu, fault.x_pu)), _ARC_FROM_PU)
            if r_pu < _ARC_UNTIL_PU:
                self.add(Fault(target=fault.target, r_pu=r_pu, duration_s=_ARC_DOUBLES_S), step)
        return bool(ended)
