"""Which process holds each inverter's place. No sockets, and the caller tells the time.

    empty ──hello──▶ held ──ready at a roll call──▶ seated
                      ▲                               │
                      └──────silent for timeout_s─────┘

Each step waits for the seated. A place that is only held, and silent, goes to the next hello.
"""

import hmac
import math
import secrets
from dataclasses import dataclass

from dvoc.common.errors import quoted, suggestion
from dvoc.link.frames import Hello, Refusal, proof_of
from dvoc.scenario.model import Scenario

ROLL_CALL_EVERY_S = 0.05
_MISSED_ROLL_CALLS_S = 10 * ROLL_CALL_EVERY_S


@dataclass(slots=True, eq=False)
class Seat:
    index: int
    name: str
    external: bool
    session: int = 0
    nonce: str = ""
    seated: bool = False
    heard_at: float = -math.inf
    cue: int = 0
    """The ticket of the last command carried out for this inverter."""
    ready_for: int | None = None
    """The cue that it had set-points for at the last roll call."""
    holding: int = 0
    """The ticket of the newest proposal that it has."""


class Membership:
    def __init__(self, scenario: Scenario, fingerprint: str, key: str | None) -> None:
        self.seats = {
            inverter.name: Seat(index, inverter.name, inverter.external)
            for index, inverter in enumerate(scenario.inverters)
        }
        self.by_session: dict[int, Seat] = {}
        self.has_arrivals = False
        self._scenario, self._fingerprint, self._key = scenario, fingerprint, key

    def admit(self, hello: Hello, now: float) -> Seat | Refusal:
        if reason := self._objection(hello):
            return Refusal(reason=reason, nonce=hello.nonce)
        seat = self.seats[hello.name]
        if seat.nonce == hello.nonce:
            return seat
        if seat.seated or now - seat.heard_at < _MISSED_ROLL_CALLS_S:
            return Refusal(
                reason=f'another process is already running as "{seat.name}"',
                nonce=hello.nonce,
                retry_s=2 * self._scenario.run.timeout_s + 2 * _MISSED_ROLL_CALLS_S,
            )
        self.by_session.pop(seat.session, None)
        seat.session, seat.nonce = 1 + secrets.randbits(52), hello.nonce
        seat.heard_at, seat.ready_for = now, None
        self.by_session[seat.session] = seat
        return seat

    def hear_roll_call(self, seat: Seat, ready_for: int | None, now: float) -> None:
        if not seat.seated:
            seat.heard_at, seat.ready_for = now, ready_for
            self.has_arrivals = True

    def absent(self, now: float) -> list[Seat]:
        """Those who are neither seated nor ready to be."""
        return [seat for seat in self.seats.values() if not (seat.seated or _is_ready(seat, now))]

    def seat_arrivals(self, now: float) -> list[Seat]:
        self.has_arrivals = False
        arrivals = [seat for seat in self.seats.values() if _is_ready(seat, now)]
        for seat in arrivals:
            seat.seated, seat.ready_for, seat.holding = True, None, 0
        return arrivals

    def lose(self, seat: Seat) -> None:
        seat.seated, seat.heard_at = False, -math.inf

    def _objection(self, hello: Hello) -> str | None:
        expected = proof_of(self._key, hello.name, hello.nonce)
        if self._key and not hmac.compare_digest(hello.proof.encode(), expected.encode()):
            return "wrong link key; DVOC_LINK_KEY must be the emulator's"
        grid, seat = self._scenario.name, self.seats.get(hello.name)
        if seat is None:
            return f"no inverter {quoted(hello.name)} in {grid}{suggestion(hello.name, self.seats)}"
        if hello.fingerprint is None and not seat.external:
            return f'"{seat.name}" is not marked `external = true` in {grid}'
        if hello.fingerprint not in (None, self._fingerprint):
            return f"its scenario differs from the emulator's, {grid}; give both the same file"
        return None


def _is_ready(seat: Seat, now: float) -> bool:
    has_setpoints = seat.ready_for == seat.cue or (seat.external and seat.ready_for is not None)
    return has_setpoints and now - seat.heard_at < _MISSED_ROLL_CALLS_S
