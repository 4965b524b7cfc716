"""The breakers of inverters whose processes go away and come back. No sockets."""

from dvoc.plant.plant import Plant
from dvoc.scenario.events import SILENCE, Close, Open
from network_emulator.membership import Member

_BY_LINK = -1
"""In place of a ticket. Unlike the plant's own actions, these are in a replay."""


class Protection:
    """Its actions are ordinary events, so that a replay has them too."""

    def __init__(self, plant: Plant, members: dict[str, Member]) -> None:
        self._plant, self._members = plant, members
        self._tripped: set[str] = set()

    def note_events(self) -> None:
        """An inverter that is told to open while it is away stays open when it returns."""
        for logged in self._plant.events.log:
            if isinstance(logged.event, Open) and logged.ticket != _BY_LINK:
                self._tripped.discard(logged.event.target)

    def act(self) -> None:
        """Between two steps: trip the closed that are away, and reclose those that are back."""
        plant = self._plant
        for member in self._members.values():
            if plant.is_closed(member.index) and not member.is_stepping:
                self._tripped.add(member.name)
                plant.schedule(Open(target=member.name, cause=SILENCE), _BY_LINK)
        for name in [name for name in self._members if name in self._tripped]:
            if self._members[name].is_stepping:
                self._tripped.remove(name)
                plant.schedule(Close(target=name), _BY_LINK)
