"""The emulator's end of the link: currents out, voltages in, and newcomers."""

import math
import socket
from cmath import rect
from collections.abc import Callable
from contextlib import suppress
from select import POLLIN, POLLOUT, select
from time import monotonic
from typing import Any

import numpy as np

from dvoc.link import frames
from dvoc.link.frames import (
    MEASUREMENT,
    MEASUREMENT_FRAME,
    OWN_MEASUREMENT_FRAME,
    OWN_VOLTAGE_FRAME,
    ROLL_CALL,
    VOLTAGE_FRAME,
)
from dvoc.plant.plant import Plant
from network_emulator.membership import Member, Membership
from network_emulator.plain_steps import ANSWERED, AWAITED, HOLDING, Links
from network_emulator.reports import Channel
from network_emulator.routes import Route
from network_emulator.shared_memory import SlotServer

_RESEND_MARGIN_S = 3e-4
_DATAGRAMS_PER_TURN = 256
_TIMER_GRAIN_S = 0.01
_ANSWER_BYTES = VOLTAGE_FRAME.size, OWN_VOLTAGE_FRAME.size


def longest_wait_s(timeout_s: float) -> float:
    return min(0.02, timeout_s / 16)


class Exchange:
    """Signals are stationary αβ samples on the link, and in the rotating frame in the plant."""

    def __init__(
        self,
        plant: Plant,
        membership: Membership,
        udp: socket.socket,
        server: SlotServer | None,
        welcome: Callable[[Member], frames.Welcome],
    ) -> None:
        self.v = np.zeros(len(membership.members), complex)
        """The newest voltage of each inverter."""
        self._plant, self._membership = plant, membership
        self._udp, self._server, self._welcome = udp, server, welcome
        self._step_rad = plant.grid.omega0 * plant.grid.step_s
        self._routes: dict[Member, Route] = {}
        self._stepping: list[tuple[Member, Route]] = []
        self._step, self._sent_at, self._unturn = -1, 0.0, 1 + 0j
        self._unanswered: dict[int, bytes] = {}
        self._readers: dict[int, Callable[[], None]] = {udp.fileno(): self._read_datagrams}
        if server:
            self._readers[server.fileno()] = self._serve_slots
        self._channels: list[Channel] = []
        self._has_slots = False

    def attend(self, channel: Channel, reader: Callable[[], None]) -> None:
        """Every wait for the link also reads this channel, and sends what it has left over."""
        self._channels.append(channel)
        self._readers[channel.fileno()] = reader

    def review_members(self) -> None:
        self._stepping = [pair for pair in self._routes.items() if pair[0].is_stepping]

    def call_roll(self, spin_s: float) -> None:
        """Also tell those who are stepping how to wait. The others sleep."""
        for member, route in self._routes.items():
            if route.slot:
                route.slot.spin_for(spin_s * member.is_stepping)
            if not member.is_stepping:
                self._take(route.receive())
                route.send(self._frame(member, ROLL_CALL))

    def ask(self, now: float) -> None:
        """Send each inverter that is stepping its measurement for the plant's step."""
        self._begin(now)
        turn, currents = rect(1, self._step_rad * self._step), self._plant.currents.tolist()
        for member, route in self._stepping:
            frame = self._measurement(member, currents[member.index] * turn, turn)
            self._unanswered[member.session] = frame
            route.send(frame)

    def links(self) -> Links | None:
        """For the compiled loop, if it can reach every inverter that is stepping."""
        rows = []
        for member, route in self._stepping:
            if not (slot := route.slot) or route.is_awaited:
                return None
            ends = slot.outgoing, slot.incoming, slot.bell.fileno(), slot.is_strict
            rows.append((member.index, *ends, member.session, member.cue, member.holding, ANSWERED))
        behind = [channel.fileno() | POLLOUT << 32 for channel in self._channels if channel.unsent]
        watched = np.array([descriptor | POLLIN << 32 for descriptor in self._readers] + behind)
        table = np.array(rows, int).reshape(-1, 9)
        return Links(table, self.v, self._step_rad, watched)

    def resume(self, links: Links, began: float) -> None:
        """Take over the step that the compiled loop has asked for."""
        self._begin(began)
        outcomes = links.table[:, HOLDING:].tolist()
        for (member, route), (holding, turn) in zip(self._stepping, outcomes, strict=True):
            member.holding = holding
            if turn != ANSWERED:
                route.is_awaited, rotation = turn == AWAITED, rect(1, self._step_rad * self._step)
                i = complex(self._plant.currents[member.index]) * rotation
                self._unanswered[member.session] = self._measurement(member, i, rotation)

    def collect(self, meanwhile: Callable[[float], None]) -> list[Member]:
        """Wait for the answers; give the inverters that stayed silent for `timeout_s`.

        Only time spent listening counts, so a machine that was suspended trips no one.
        """
        if not (unanswered := self._unanswered):
            return []
        last, timeout_s = self._sent_at, self._membership.timeout_s
        delays = [route.delay_s for _, route in self._stepping if not route.slot]
        longest_s = longest_wait_s(timeout_s)
        wait_s = min(2 * max(delays, default=math.inf) + _RESEND_MARGIN_S, longest_s)
        silent_s, resend_at_s = 0.0, wait_s
        while True:
            self._await_answers(resend_at_s - silent_s)
            if not unanswered:
                return []
            now = monotonic()
            silent_s, last = silent_s + min(now - last, max(2 * wait_s, _TIMER_GRAIN_S)), now
            if silent_s >= resend_at_s:
                if silent_s >= timeout_s:
                    break
                wait_s = min(2 * wait_s, longest_s)
                resend_at_s = silent_s + wait_s
                for route in self._owing():
                    if not route.is_awaited:
                        route.send(unanswered[route.session])
                meanwhile(now)
        silent = [self._membership.by_session[session] for session in unanswered]
        unanswered.clear()
        return silent

    def listen(self, seconds: float) -> None:
        """Deal with what comes first within this time, but for answers in slots."""
        behind = [channel for channel in self._channels if channel.unsent]
        readable, writable, _ = select(self._readers, behind, (), seconds)
        for channel in writable:
            channel.flush()
        for descriptor in readable:
            self._readers[descriptor]()

    def _begin(self, now: float) -> None:
        self._step, self._sent_at = self._plant.step, now
        self._unturn = rect(1, -self._step_rad * (self._step + 1))

    def _owing(self) -> list[Route]:
        return [route for _, route in self._stepping if route.session in self._unanswered]

    def _await_answers(self, seconds: float) -> None:
        if not self._has_slots:
            self.listen(seconds)
            return
        owing = self._owing()
        if not (sleeps := all(route.is_awaited for route in owing)):
            self.listen(seconds)
        for route in reversed(owing):
            answer = route.receive(sleeps)
            self._take(answer)
            if sleeps and not answer:
                sleeps = False
                self.listen(0)

    def _measurement(self, member: Member, i: complex, turn: complex) -> bytes:
        plant = self._plant
        if not plant.is_closed(member.index):
            return self._frame(member, frames.OPEN)
        if start := plant.events.starts.get(member.index):
            flags = frames.BLACK if start.slip is None else frames.MATCH
            return self._frame(member, flags, i, start.v * turn, start.slip or 0)
        return self._frame(member, frames.SWITCHED if plant.events.switched else 0, i)

    def _frame(
        self, member: Member, flags: int, i: complex = 0j, v: complex = 0j, slip: float = 0
    ) -> bytes:
        signals = i.real, i.imag, v.real, v.imag, slip
        fields = MEASUREMENT, member.session, self._step, flags, member.cue, *signals
        if member.external:
            setpoints = self._plant.setpoints()[member.index]
            return MEASUREMENT_FRAME.pack(*fields) + frames.SETPOINT_SUFFIX.pack(*setpoints)
        return OWN_MEASUREMENT_FRAME.pack(*fields, *self._plant.inputs.item(member.index))

    def _take(self, answer: bytes | None) -> Member | None:
        """Give the inverter whose voltage for this step it is."""
        if not answer:
            return None
        _, session, step, flags, ticket, v_alpha, v_beta = VOLTAGE_FRAME.unpack_from(answer)
        if not (member := self._membership.by_session.get(session)):
            return None
        if flags & ROLL_CALL:
            ready_for = None if flags & frames.UNREADY else ticket
            self._membership.hear_roll_call(member, ready_for, monotonic())
        elif step == self._step and self._unanswered.pop(session, None):
            self.v[member.index], member.holding = complex(v_alpha, v_beta) * self._unturn, ticket
            if len(answer) == OWN_VOLTAGE_FRAME.size and not member.external:
                self._plant.slips[member.index] = OWN_VOLTAGE_FRAME.unpack(answer)[-1]
            return member
        return None

    def _serve_slots(self) -> None:
        assert self._server
        by_session = self._membership.by_session
        for session, slot in self._server.requests(by_session):
            self._routes[by_session[session]].use(slot)
            self._has_slots = True

    def _read_datagrams(self) -> None:
        for _ in range(_DATAGRAMS_PER_TURN):
            try:
                datagram, address = self._udp.recvfrom(frames.MAX_DATAGRAM_BYTES)
            except OSError:
                return
            frame = frames.unseal(datagram)
            if frame[:4] == frames.VOLTAGE and len(frame) in _ANSWER_BYTES:
                is_finite = math.isfinite(sum(VOLTAGE_FRAME.unpack_from(frame)[-2:]))
                if is_finite and (member := self._take(frame)):
                    self._routes[member].note_round_trip(monotonic() - self._sent_at)
                    if not self._unanswered:
                        return
            elif frames.is_kind(frame, frames.HELLO) and (answer := self._greet(frame, address)):
                with suppress(OSError):
                    self._udp.sendto(frames.seal(answer), address)

    def _greet(self, frame: bytes, address: Any) -> bytes | None:
        if frame[2] != frames.VERSION:
            reason = f"it speaks link version {frame[2]}, and the emulator {frames.VERSION}"
            return frames.REFUSAL + frames.Refusal(reason=reason).encode()
        if not (hello := frames.Hello.decode(frame[4:])):
            return None
        member = self._membership.admit(hello, monotonic())
        if isinstance(member, frames.Refusal):
            return frames.REFUSAL + member.encode()
        route = self._routes.setdefault(member, Route(self._udp, address, member.session))
        if route.session != member.session:
            route.use(None)
        route.address, route.session = address, member.session
        welcome = self._welcome(member)
        if self._server and hello.shares_memory and not member.external:
            welcome.slot_server = self._server.path
        return frames.WELCOME + welcome.encode()
