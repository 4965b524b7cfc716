"""The inverter's half of a step: a measurement in, a voltage out. No sockets."""

import logging
from cmath import rect
from dataclasses import dataclass
from typing import Any

from agents.inverter.setpoints import Mailbox, Setpoints
from dvoc.common.errors import InputError, RunError, quoted, suggestion
from dvoc.control.controller import Controller, Start
from dvoc.control.origin import Origin
from dvoc.control.parts import Parts
from dvoc.control.registry import model_named, origin_of
from dvoc.link.frames import (
    BLACK,
    MATCH,
    OPEN,
    OWN_MEASUREMENT_FRAME,
    OWN_VOLTAGE_FRAME,
    ROLL_CALL,
    SWITCHED,
    UNREADY,
    VOLTAGE,
    Welcome,
)
from dvoc.scenario.model import Scenario

_unpack, _pack = OWN_MEASUREMENT_FRAME.unpack, OWN_VOLTAGE_FRAME.pack

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Nameplate:
    """All that an inverter knows of its scenario."""

    grid: str
    fingerprint: str
    name: str
    table: str
    law: str
    fields: dict[str, Any]
    """Of its model, whose class a spawned process must load for itself."""
    parts: Parts
    origin: Origin | None
    step_s: float

    @classmethod
    def all_in(cls, scenario: Scenario) -> dict[str, "Nameplate"]:
        """For each unit that is not external."""
        fingerprint, step_s = scenario.fingerprint(), scenario.run.step_s
        origins = scenario.origins()
        return {
            one.name: cls(
                scenario.name,
                fingerprint,
                one.name,
                one.model_class.table,
                one.law,
                dict(scenario.model_of(one)),
                one.parts,
                origins.get(one.law),
                step_s,
            )
            for one in scenario.units
            if not one.external
        }

    @classmethod
    def of(cls, scenario: Scenario, name: str, role: str) -> "Nameplate":
        plates = cls.all_in(scenario)
        if plate := plates.get(name):
            if plate.role != role:
                raise InputError(f'"{name}" is no {role}; run it with `dvoc {plate.role}`')
            return plate
        if any(inverter.name == name for inverter in scenario.units):
            raise InputError(f'inverter "{name}" is external: its place is for your own controller')
        raise InputError(f"no {role} {quoted(name)} in {scenario.name}{suggestion(name, plates)}")

    @property
    def role(self) -> str:
        return self.table.removesuffix("s")

    def controller(self) -> Controller:
        if self.origin and self.origin != origin_of(self.law):
            raise InputError(f"{self.origin.file}: it has changed since the run began")
        law = model_named(self.law, self.table).model_construct(**self.fields)
        return Controller(self.parts.around(law), self.step_s)


class Stepper:
    """One session on the link. Frames are stationary; the controller's own frame rotates."""

    def __init__(self, plate: Nameplate, welcome: Welcome, mailbox: Mailbox) -> None:
        self.session = welcome.session
        self.controller = plate.controller()
        self.setpoints = Setpoints(mailbox, welcome.run)
        self.step, self.trim = -1, 0j
        self.mistake: str | None = None
        """Its law's. It then sits out the run, since it would only close and fail again."""
        self._name, self._mailbox = plate.name, mailbox
        self.step_rad = self.controller.model.omega0 * plate.step_s

    def answer(self, frame: bytes) -> bytes | None:
        """A repeated step is answered from memory, and an older one not at all."""
        try:
            return self._answer(frame)
        except (InputError, RunError) as error:
            self.mistake, self.step = str(error), -1
            log.error("error: %s; %s stays off until its process is restarted", error, self._name)
            return None

    def _answer(self, frame: bytes) -> bytes | None:
        _, session, step, flags, cue, *signals = _unpack(frame)
        i_alpha, i_beta, v_alpha, v_beta, slip, p_low, p_high, p_trim, v_trim = signals
        if session != self.session or step < self.step:
            return None
        if flags & ROLL_CALL:
            return self.present(step, cue)
        if self.mistake:
            return None
        controller, setpoints = self.controller, self.setpoints
        if step > self.step:
            trim = complex(p_trim, v_trim)
            if cue != setpoints.ticket or step >= setpoints.next_step or trim != self.trim:
                if not setpoints.follow(cue, step):
                    return None
                given, self.trim = setpoints.at(step), trim
                controller.dispatch(given["p"] + p_trim, given["q"], given["v"] + v_trim)
            controller.limit(complex(p_low, p_high))
            self.step, unturn = step, rect(1.0, self.step_rad * step).conjugate()
            i = complex(i_alpha, i_beta) * unturn
            if flags & (MATCH | BLACK):
                v = complex(v_alpha, v_beta) * unturn
                controller.start(Start(v, slip if flags & MATCH else None), i, step)
            elif flags & SWITCHED:
                controller.restart()
            if not flags & OPEN:
                controller.advance(i)
        v = 0j if flags & OPEN else controller.v * rect(1.0, self.step_rad * (step + 1))
        ticket = self._mailbox.holding[0]
        return _pack(VOLTAGE, session, step, 0, ticket, v.real, v.imag, controller.slip)

    def present(self, step: int, cue: int) -> bytes:
        is_ready = self.setpoints.catch_up(cue) and not self.mistake
        flags = ROLL_CALL if is_ready else ROLL_CALL | UNREADY
        return _pack(VOLTAGE, self.session, step, flags, cue, 0, 0, 0)
