"""From open switches to open lines, which an event can close."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dvoc.importing.case import Branch, Case, note, stamps_of
from dvoc.network.arrays import components

_NEGLIGIBLE_PU = 1e-5
"""A change of voltage."""


def with_open_ties(case: Case, switched: Mapping[int, int]) -> Case:
    """`switched` has, for each bus that is a branch's end at an open switch, the switch's bus.

    A line has one breaker, but a branch that is open at one end is still charged from the other.
    So the bus at the other end takes that charging, unless it would then be too far from its place
    when the line closes. In that case the switch is a line of its own.
    """
    buses, branches = list(case.buses), []
    opened, split = [], []
    for branch in case.branches:
        if branch.start not in switched and branch.end not in switched:
            branches.append(branch)
            continue
        whole = branch._replace(
            start=switched.get(branch.start, branch.start),
            end=switched.get(branch.end, branch.end),
            closed=False,
            has_open_switch=True,
        )
        if not branch.closed or (branch.start in switched and branch.end in switched):
            branches.append(whole)
        elif _far_end_matters(branch):
            branches += [branch._replace(name=f"{branch.name}-branch"), _switch(branch, whole)]
            split.append(f"{branch.name} and {branch.name}-branch")
        else:
            at, shunt = _seen_from_closed_end(branch, branch.end in switched)
            buses[at] = buses[at]._replace(shunt=buses[at].shunt + shunt)
            branches.append(whole._replace(charging=0, conductance=0, uneven_shunt=0))
            if shunt:
                opened.append(f"{branch.name} at {case.bus_name(at)}")
    notes = [
        *note("what a branch with one end open draws is a shunt at its other end", opened),
        *note("a branch with one end open is its open switch, and the closed rest", split),
    ]
    return replace(case, buses=buses, branches=branches, notes=[*case.notes, *notes])


def _far_end_matters(branch: Branch) -> bool:
    return abs(branch.impedance) * max(map(abs, branch.shunts)) > _NEGLIGIBLE_PU


def _switch(branch: Branch, whole: Branch) -> Branch:
    """It has the branch's name and direction."""
    ends = (branch.end, whole.end) if branch.end != whole.end else (whole.start, branch.start)
    return open_switch(branch.place, branch.name, *ends)


def open_switch(
    place: str, name: str | None, start: int, end: int, impedance: complex = 0
) -> Branch:
    return Branch(
        place, start, end, impedance, 0, 1, 0, closed=False, name=name, has_open_switch=True
    )


def _seen_from_closed_end(branch: Branch, is_open_at_end: bool) -> tuple[int, complex]:
    """The bus there, and the admittance."""
    near, far = (0, 1) if is_open_at_end else (1, 0)
    (buses,), (y,) = stamps_of([branch])
    if not any(branch.shunts):
        return int(buses[near]), 0j  # The difference below would leave its rounding.
    return int(buses[near]), complex(y[near, near] - y[near, far] * y[far, near] / y[far, far])


def reachable_buses(case: Case) -> set[int]:
    """Those that a generator would reach if every line were closed."""
    starts = np.array([branch.start for branch in case.branches], int)
    ends = np.array([branch.end for branch in case.branches], int)
    islands = components(starts, ends, len(case.buses))
    supplied = islands[[generator.bus for generator in case.generators]]
    return set(np.flatnonzero(np.isin(islands, supplied)).tolist())


def with_only(case: Case, kept: set[int]) -> Case:
    """These buses, and what is on them. They must be whole islands, with every generator."""
    index = {bus: k for k, bus in enumerate(sorted(kept))}
    return replace(
        case,
        buses=[case.buses[bus] for bus in index],
        generators=[x._replace(bus=index[x.bus]) for x in case.generators],
        followers=[x._replace(bus=index[x.bus]) for x in case.followers if x.bus in kept],
        standby=[x._replace(bus=index[x.bus]) for x in case.standby if x.bus in kept],
        injections=[x._replace(bus=index[x.bus]) for x in case.injections if x.bus in kept],
        branches=[
            x._replace(start=index[x.start], end=index[x.end])
            for x in case.branches
            if x.start in kept
        ],
    )
