"""The one place where an order takes effect, or is refused for good. No sockets."""

from dvoc.operation.ledger import Verdict, enact
from dvoc.operation.orders import COMMAND_LIFE_S, Order
from dvoc.plant.plant import Plant
from dvoc.scenario.events import Close, Set
from network_emulator.membership import Member


class OrderQueue:
    def __init__(self, plant: Plant, members: dict[str, Member]) -> None:
        self.orders: list[Order] = []
        self._plant, self._members = plant, members

    def settle(self, wall_time_s: float) -> Verdict | None:
        """Between two steps, decide at most one order: an inverter takes one cue at a time."""
        for order in self.orders:
            if verdict := self._decide(order, wall_time_s):
                self.orders.remove(order)
                return verdict
        return None

    def _decide(self, order: Order, wall_time_s: float) -> Verdict | None:
        cued = [
            self._members[event.target]
            for event in order.events
            if isinstance(event, Set) and event.target in self._members
        ]
        # An inverter that is away learns its set-points when it returns.
        unaware = [
            x for x in cued if x.is_stepping and not x.external and x.holding != order.ticket
        ]
        if wall_time_s > order.expires_s:
            cause = f'"{unaware[0].name}" did not get it' if unaware else "it was held up"
            return Verdict(order.ticket, f"{cause} for {COMMAND_LIFE_S:g} s; nothing has changed")
        if order.withdraws and order.withdraws not in self._plant.events.agenda:
            return Verdict(order.ticket, "it is too late: that command's time has come")
        for event in order.events:
            member = self._members.get(event.target) if isinstance(event, Close) else None
            if member and not member.is_stepping and event.at_s is None:
                return Verdict(order.ticket, f'"{member.name}" cannot close: its process is away')
        if unaware:
            return None
        for member in cued:
            member.cue = order.ticket
        return enact(order, self._plant)
