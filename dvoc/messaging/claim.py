"""Which of several processes holds one name on the broker. No sockets; the caller tells the time.

The name's status topic decides. A process holds the name from when its own heartbeat comes back
until another's does. The broker gives everyone its messages in one order, so each command falls
to one holder at most. A newcomer keeps silent while it hears a holder. Two that have both held
the name, after a freeze or a lost broker, leave it to the one that held it first.
"""

import math

from dvoc.operation.telemetry import HEARTBEAT_S, OFFLINE_AFTER_S, Status

_REFUSED_AFTER_S = 2.5 * HEARTBEAT_S
"""A process that is just ending has this long to make way."""
_UNHEARD_FOR_S = 1.5 * HEARTBEAT_S


class Claim:
    def __init__(self, incarnation: str) -> None:
        self.since: float | None = None
        """The Unix time of its first heartbeat."""
        self._incarnation = incarnation
        self.reconnected()

    def reconnected(self) -> None:
        self.is_held = self.is_refused = False
        self.rival: Status | None = None
        self._rival_since = self._rival_heard_at = -math.inf
        self._unheard_since: float | None = math.inf

    def hear(self, status: Status, now: float) -> bool:
        """Give whether the topic now wants a heartbeat of ours."""
        if status.incarnation == self._incarnation:
            self.is_held, self._unheard_since = status.online and not self.rival, None
            return not status.online
        if self.rival and self.rival.incarnation == status.incarnation and not status.online:
            self.rival = None
        if not status.online:
            return not self.rival
        self.is_held, self._unheard_since = False, None
        if self.since and (self.since, self._incarnation) < (status.since, status.incarnation):
            return True
        if not self.rival or self.rival.incarnation != status.incarnation:
            self._rival_since = now
        self.rival, self._rival_heard_at = status, now
        self.is_refused = now - self._rival_since > _REFUSED_AFTER_S
        return False

    def may_beat(self, now: float, unix_s: float) -> bool:
        if now - self._rival_heard_at > OFFLINE_AFTER_S:
            self.rival = None
        if self.rival:
            return False
        self.since = self.since or unix_s
        # Access rules that keep a process from reading its own status must not silence it.
        if self._unheard_since is not None:
            self._unheard_since = min(self._unheard_since, now)
            self.is_held = now - self._unheard_since > _UNHEARD_FOR_S
        return True
