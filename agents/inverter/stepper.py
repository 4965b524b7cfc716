"""The inverter's half of a step: a measurement in, a voltage out. No sockets."""

from cmath import rect
from dataclasses import dataclass
from typing import Any

from agents.inverter.setpoints import Mailbox, Setpoints
from dvoc.common.errors import InputError, quoted, suggestion
from dvoc.control.controller import Controller, Start
from dvoc.control.laws import Law, law_of
from dvoc.link.frames import (
    BLACK,
    MATCH,
    MEASUREMENT_FRAME,
    OPEN,
    PLAIN_MEASUREMENT_FRAME,
    ROLL_CALL,
    SWITCHED,
    UNREADY,
    VOLTAGE,
    VOLTAGE_FRAME,
    Welcome,
)
from dvoc.scenario.model import Scenario

_unpack, _pack = PLAIN_MEASUREMENT_FRAME.unpack, VOLTAGE_FRAME.pack


@dataclass(frozen=True)
class Nameplate:
    """All that an inverter knows of its scenario."""

    grid: str
    fingerprint: str
    name: str
    law: Law[Any]
    step_rad: float

    @classmethod
    def all_in(cls, scenario: Scenario) -> dict[str, "Nameplate"]:
        """For each inverter that is not external."""
        fingerprint, step_rad = scenario.fingerprint(), scenario.omega0 * scenario.run.step_s
        return {
            one.name: cls(scenario.name, fingerprint, one.name, law_of(scenario, one), step_rad)
            for one in scenario.inverters
            if not one.external
        }

    @classmethod
    def of(cls, scenario: Scenario, name: str) -> "Nameplate":
        plates = cls.all_in(scenario)
        if name in plates:
            return plates[name]
        if any(inverter.name == name for inverter in scenario.inverters):
            raise InputError(f'inverter "{name}" is external: its place is for your own controller')
        raise InputError(f"no inverter {quoted(name)} in {scenario.name}{suggestion(name, plates)}")


class Stepper:
    """One session on the link. Frames are stationary; the controller's own frame rotates."""

    def __init__(self, plate: Nameplate, welcome: Welcome, mailbox: Mailbox) -> None:
        self.session = welcome.session
        self.controller = Controller(plate.law, plate.step_rad)
        self.setpoints = Setpoints(mailbox, welcome.run)
        self.step = -1
        self._mailbox = mailbox
        self._step_rad = plate.step_rad
        self._v, self._turn = 0j, 1 + 0j

    def answer(self, frame: bytes) -> bytes | None:
        """A repeated step is answered from memory, and an older one not at all."""
        _, session, step, flags, cue, i_alpha, i_beta = _unpack(frame)
        if session != self.session or step < self.step:
            return None
        if flags & ROLL_CALL:
            return self.present(step, cue)
        if step > self.step:
            setpoints, turn = self.setpoints, self._turn
            if (
                flags
                or step != self.step + 1
                or cue != setpoints.ticket
                or step >= setpoints.next_step
            ):
                if not setpoints.follow(cue, step):
                    return None
                turn = rect(1.0, self._step_rad * step)
                self.controller.dispatch(**setpoints.at(step))
                self._obey(flags, frame, turn)
            self.step, self._turn = step, rect(1.0, self._step_rad * (step + 1))
            if flags & OPEN:
                self._v = 0j
            else:
                self._v = self.controller.advance(complex(i_alpha, i_beta) / turn) * self._turn
        v = self._v
        return _pack(VOLTAGE, session, step, 0, self._mailbox.holding, v.real, v.imag)

    def present(self, step: int, cue: int) -> bytes:
        flags = ROLL_CALL if self.setpoints.catch_up(cue) else ROLL_CALL | UNREADY
        return _pack(VOLTAGE, self.session, step, flags, cue, 0, 0)

    def _obey(self, flags: int, frame: bytes, turn: complex) -> None:
        if flags & (MATCH | BLACK):
            v_alpha, v_beta, slip = MEASUREMENT_FRAME.unpack(frame)[-3:]
            v = complex(v_alpha, v_beta) / turn
            self.controller.start(Start(v, slip if flags & MATCH else None))
        elif flags & SWITCHED:
            self.controller.restart()
