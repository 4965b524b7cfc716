"""A power-flow case, whichever file it came from. Everything is per unit on its base."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from typing import NamedTuple

import numpy as np

from dvoc.network.stamps import Stamps, branch_stamps

_LISTED = 5
_ROUNDING = 1e-12


class Kind(IntEnum):
    """What the power flow holds fixed at a bus, numbered as in MATPOWER."""

    PQ = 1
    PV = 2
    SLACK = 3


class Bus(NamedTuple):
    label: str
    """The 7 of `bus7`, `inv7` and `load7`."""
    kind: Kind
    demand: complex
    shunt: complex
    voltage: complex
    """Where the search for the power flow starts."""
    voltage_kv: float


class Device(Enum):
    MACHINE = auto()
    UTILITY = auto()
    INVERTER = auto()


class Store(NamedTuple):
    """Energies are in pu·h. What the file does not give is NaN."""

    most: float
    least: float
    soc: float


class Nameplate(NamedTuple):
    """What a generator is as built. A number that the file does not give is NaN."""

    name: str
    device: Device
    rating: float = math.nan
    p_min: float = math.nan
    p_max: float = math.nan
    impedance: complex = 0
    """A utility's, which is 0 if it is not known."""
    store: Store | None = None


class Generator(NamedTuple):
    place: str
    """Where the file has it, for messages."""
    bus: int
    power: complex
    v: float
    plate: Nameplate


class Injection(NamedTuple):
    """What is fed into a bus with no unit to stand for it, such as one end of a DC line."""

    name: str
    bus: int
    power: complex
    v: float | None = None
    """The voltage that its reactive power holds, unless a generator holds the bus."""
    is_load: bool = False
    """Whether it joins its bus's demand once the power flow is solved."""


class Branch(NamedTuple):
    place: str
    start: int
    end: int
    impedance: complex
    """That of an open switch may be 0."""
    charging: float
    ratio: float
    shift_deg: float
    closed: bool
    name: str | None = None
    conductance: float = 0
    """Beside the charging, and like it half at each end."""
    uneven_shunt: complex = 0
    """What the conductance and charging are greater by, as the end sees them."""
    uneven_impedance: complex = 0
    """What the impedance is greater by, as the end sees it."""
    has_open_switch: bool = False

    @property
    def series(self) -> tuple[complex, complex]:
        """The admittances that its start and its end see."""
        return 1 / self.impedance, 1 / (self.impedance + self.uneven_impedance)

    @property
    def shunts(self) -> tuple[complex, complex]:
        """At its start, behind the ratio, and at its end."""
        whole = complex(self.conductance, self.charging)
        return whole / 2, (whole + self.uneven_shunt) / 2


def stamps_of(branches: Sequence[Branch]) -> Stamps:
    """As if all were closed."""
    starts, ends = np.array([(x.start, x.end) for x in branches], int).reshape(-1, 2).T
    taps = np.array([x.ratio * np.exp(1j * np.radians(x.shift_deg)) for x in branches], complex)
    forth, back = np.array([x.series for x in branches], complex).reshape(-1, 2).T
    at_start, at_end = np.array([x.shunts for x in branches], complex).reshape(-1, 2).T
    return branch_stamps(starts, ends, taps, forth, at_start, at_end, series_back=back)


@dataclass(frozen=True)
class Case:
    """Other elements refer to buses by their index. Every generator is in service."""

    power_mva: float
    frequency_hz: float | None
    buses: list[Bus]
    generators: list[Generator]
    branches: list[Branch]
    notes: list[str]
    """What was dropped or assumed on the way here."""
    injections: Sequence[Injection] = ()
    is_solved: bool = False
    """Whether the buses' voltages are another tool's, which the power flow has to reproduce."""
    saved_voltages: Mapping[int, complex] = field(default_factory=dict)
    """By bus: results that the file holds, which may be older than the rest of it."""
    followers: Sequence[Generator] = ()
    """Generators of a fixed power, which their bus's demand includes."""
    standby: Sequence[Generator] = ()
    """Generators on dead buses, which have no part in the power flow."""

    def loads(self) -> list[complex]:
        """By bus, the demand without the followers."""
        loads = [bus.demand for bus in self.buses]
        for follower in self.followers:
            rest = loads[follower.bus] + follower.power
            loads[follower.bus] = rest if abs(rest) > _ROUNDING else 0
        return loads

    def bus_name(self, index: int) -> str:
        return f"bus{self.buses[index].label}"


def note(what: str, names: Sequence[str]) -> Iterator[str]:
    """A remark on some elements, with the first few of them; nothing if there are none."""
    if names:
        more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
        yield f"{what}: {', '.join(names[:_LISTED])}{more}"


def full_note(what: str, names: Sequence[str]) -> Iterator[str]:
    """The same with all of them, for what the scenario itself cannot show."""
    if names:
        yield f"{what}: {', '.join(names)}"
