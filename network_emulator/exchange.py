"""The emulator's end of the link: currents out, voltages in, and the door for newcomers."""

import math
import os
import socket
from cmath import rect
from collections.abc import Callable
from contextlib import suppress
from select import select
from time import monotonic
from typing import Any

from dvoc.grid.plant import Plant
from dvoc.link import frames
from dvoc.link.frames import MEASUREMENT, MEASUREMENT_FRAME, ROLL_CALL, VOLTAGE_FRAME
from network_emulator.membership import Member, Membership
from network_emulator.reports import Channel
from network_emulator.routes import Pipes, Route

_LONGEST_WAIT_S = 0.02
_RESEND_MARGIN_S = 3e-4
_ANSWER_BYTES_PER_READ = 256 * VOLTAGE_FRAME.size
_DATAGRAMS_PER_TURN = 256
_STEPS_BETWEEN_SELECTS = 16
"""Waiting on all descriptors, with a time limit, adds a fifth to a small grid's step."""

_pack, _unpack_all = frames.PLAIN_MEASUREMENT_FRAME.pack, VOLTAGE_FRAME.iter_unpack


class Exchange:
    """Signals are stationary αβ samples on the link, and in the rotating frame in the plant."""

    def __init__(
        self,
        plant: Plant,
        membership: Membership,
        udp: socket.socket,
        pipes: Pipes | None,
        welcome: Callable[[Member, str | None], frames.Welcome],
    ) -> None:
        self.v = [0j] * len(membership.members)
        """The newest voltage of each inverter."""
        self._plant, self._membership = plant, membership
        self._udp, self._pipes, self._welcome = udp, pipes, welcome
        self._step_rad = plant.grid.omega0 * plant.grid.run.step_s
        self._routes: dict[Member, Route] = {}
        self._stepping: list[tuple[Member, Route]] = []
        self._all_on_pipes = False
        self._needs_more: set[int] = set()
        """The inverters for which a current alone will not do."""
        self._step, self._sent_at, self._unturn = -1, 0.0, 1 + 0j
        self._unanswered: dict[int, bytes] = {}
        self._readers: dict[int, Callable[[], None]] = {udp.fileno(): self._read_datagrams}
        if pipes:
            self._readers[pipes.answers] = self._read_pipe
        self._descriptors = list(self._readers)
        self._channels: list[Channel] = []

    def attend(self, channel: Channel, reader: Callable[[], None]) -> None:
        """Every wait for the link also reads this channel, and sends what it has left over."""
        self._channels.append(channel)
        self._readers[channel.fileno()] = reader
        self._descriptors.append(channel.fileno())

    def review_members(self) -> None:
        self._stepping = [
            (member, route) for member, route in self._routes.items() if member.is_stepping
        ]
        self._all_on_pipes = not any(route.is_lossy for _, route in self._stepping)

    def call_roll(self) -> None:
        for member, route in self._routes.items():
            if not member.is_stepping:
                with suppress(OSError):
                    route.send(self._frame(member, ROLL_CALL))

    def ask(self, currents: list[complex], now: float) -> None:
        """Send each stepping inverter its measurement for the plant's step."""
        plant, unanswered = self._plant, self._unanswered
        step = self._step = plant.step
        turn, self._unturn = rect(1, self._step_rad * step), rect(1, -self._step_rad * (step + 1))
        self._sent_at, eventful = now, plant.eventful
        if eventful:
            inverters = enumerate(plant.grid.inverters)
            self._needs_more = {k for k, one in inverters if one.external or not one.closed}
        for member, route in self._stepping:
            i = currents[member.index] * turn
            if eventful or member.index in self._needs_more:
                frame = self._measurement(member, i, turn)
            else:
                frame = _pack(MEASUREMENT, member.session, step, 0, member.cue, i.real, i.imag)
            unanswered[member.session] = frame
            try:
                route.send(frame)
            except OSError:
                continue

    def collect(self, meanwhile: Callable[[float], None]) -> list[Member]:
        """Wait for the answers; give the inverters that stayed silent for `timeout_s`.

        Only time spent listening counts, so a machine that was suspended trips no one.
        """
        unanswered = self._unanswered
        if unanswered and self._all_on_pipes and self._step % _STEPS_BETWEEN_SELECTS:
            self._read_pipe()
        if not unanswered:
            return []
        last = self._sent_at
        wait_s = _LONGEST_WAIT_S if self._all_on_pipes else self._resend_after_s()
        silent_s, resend_at_s = 0.0, wait_s
        while True:
            self.listen(resend_at_s - silent_s)
            if not unanswered:
                return []
            now = monotonic()
            silent_s, last = silent_s + min(now - last, 2 * wait_s), now
            if silent_s >= resend_at_s:
                timeout_s = self._plant.grid.run.timeout_s
                if silent_s >= timeout_s:
                    break
                wait_s = min(2 * wait_s, _LONGEST_WAIT_S, timeout_s / 16)
                resend_at_s = silent_s + wait_s
                self._resend()
                meanwhile(now)
        silent = [self._membership.by_session[session] for session in unanswered]
        unanswered.clear()
        return silent

    def listen(self, seconds: float) -> None:
        """Deal with what comes first within this time."""
        behind = [channel for channel in self._channels if channel.unsent]
        readable, writable, _ = select(self._descriptors, behind, (), seconds)
        for channel in writable:
            channel.flush()
        for descriptor in readable:
            self._readers[descriptor]()

    def _resend_after_s(self) -> float:
        slowest = max(route.delay_s for _, route in self._stepping if route.is_lossy)
        return min(2 * slowest + _RESEND_MARGIN_S, _LONGEST_WAIT_S)

    def _resend(self) -> None:
        for member, route in self._stepping:
            if route.is_lossy and member.session in self._unanswered:
                with suppress(OSError):
                    route.send(self._unanswered[member.session])

    def _measurement(self, member: Member, i: complex, turn: complex) -> bytes:
        plant = self._plant
        if not plant.grid.inverters[member.index].closed:
            return self._frame(member, frames.OPEN)
        if start := plant.starts.get(member.index):
            flags = frames.BLACK if start.slip is None else frames.MATCH
            return self._frame(member, flags, i, start.v * turn, start.slip or 0)
        return self._frame(member, frames.SWITCHED * plant.switched, i)

    def _frame(
        self, member: Member, flags: int, i: complex = 0j, v: complex = 0j, slip: float = 0
    ) -> bytes:
        signals = i.real, i.imag, v.real, v.imag, slip
        frame = MEASUREMENT_FRAME.pack(
            MEASUREMENT, member.session, self._step, flags, member.cue, *signals
        )
        if not member.external:
            return frame
        inverter = self._plant.grid.inverters[member.index]
        return frame + frames.SETPOINT_SUFFIX.pack(inverter.p, inverter.q, inverter.v)

    def _read_pipe(self) -> None:
        assert self._pipes
        self._take(os.read(self._pipes.answers, _ANSWER_BYTES_PER_READ), True)

    def _take(self, answers: bytes, by_pipe: bool) -> None:
        by_session, unanswered = self._membership.by_session, self._unanswered
        for _, session, step, flags, ticket, v_alpha, v_beta in _unpack_all(answers):
            member = by_session.get(session)
            if member is None:
                continue
            if flags & ROLL_CALL:
                if by_pipe:
                    self._routes[member].use_pipe()
                ready_for = None if flags & frames.UNREADY else ticket
                self._membership.hear_roll_call(member, ready_for, monotonic())
            elif step == self._step and unanswered.pop(session, None):
                self.v[member.index] = complex(v_alpha, v_beta) * self._unturn
                member.holding = ticket
                if not by_pipe:
                    self._routes[member].note_round_trip(monotonic() - self._sent_at)

    def _read_datagrams(self) -> None:
        for _ in range(_DATAGRAMS_PER_TURN):
            try:
                datagram, address = self._udp.recvfrom(frames.MAX_DATAGRAM_BYTES)
            except OSError:
                return
            frame = frames.unseal(datagram)
            if frame[:4] == frames.VOLTAGE and len(frame) == VOLTAGE_FRAME.size:
                if math.isfinite(sum(VOLTAGE_FRAME.unpack(frame)[-2:])):
                    self._take(frame, False)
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
        route = self._routes.get(member)
        if route is None or route.session != member.session:
            if route:
                route.close()
            pipes = self._pipes if hello.pipes and not member.external else None
            route = self._routes[member] = Route(self._udp, address, member.session, pipes)
        route.address = address
        folder = str(self._pipes.folder) if self._pipes and route.pipe is not None else None
        return frames.WELCOME + self._welcome(member, folder).encode()
