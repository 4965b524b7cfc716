"""From a case's branches to those that a scenario's lines can be."""

import cmath
from dataclasses import replace
from statistics import median

from dvoc.common.errors import InputError
from dvoc.importing.case import Branch, Case, full_note, note

_SMALLEST_IMPEDANCE = 1e-7
"""Across less, the voltage is too near its rounding error to tell the current."""
_SMALLEST_ADMITTANCE = 1e-9
_RATIOS = 0.01, 100
_SWITCH_SHARE = 1e-6
"""Of the median impedance."""


def with_usable_branches(case: Case) -> Case:
    """Refuse a branch that cannot be a line, unless it is out of service and so can be dropped."""
    usable, dropped, raised = [], [], []
    switch = _switch_impedance(case)
    for given in case.branches:
        branch = given if given.closed or given.impedance else given._replace(impedance=switch)
        if (flaw := _flaw(branch)) and branch.closed:
            raise InputError(f"{branch.place}: the branch {flaw}")
        if flaw:
            dropped.append(branch.place)
        elif (size := abs(branch.impedance)) < _SMALLEST_IMPEDANCE:
            usable.append(branch._replace(impedance=branch.impedance / size * _SMALLEST_IMPEDANCE))
            raised.append(branch.place)
        else:
            usable.append(branch)
    notes = [
        *case.notes,
        *full_note(
            "open branches and switches with both ends on one bus, or an unusable ratio or "
            "impedance, are dropped",
            dropped,
        ),
        *note(f"impedances under {_SMALLEST_IMPEDANCE:g} pu are raised to that", raised),
    ]
    return replace(case, branches=usable, notes=notes)


def _switch_impedance(case: Case) -> complex:
    """Too small to matter, and at the lines' median angle, which is the inverters' default κ."""
    impedances = [branch.impedance for branch in case.branches if branch.impedance] or [1j]
    size = max(_SWITCH_SHARE * median(map(abs, impedances)), 2 * _SMALLEST_IMPEDANCE)
    return cmath.rect(size, median(map(cmath.phase, impedances)))


def _flaw(branch: Branch) -> str | None:
    if branch.start == branch.end:
        return "has both ends on one bus"
    if not (branch.impedance and branch.impedance + branch.uneven_impedance):
        return "has no impedance; give it some, or make its two buses one"
    if not _RATIOS[0] <= branch.ratio <= _RATIOS[1]:
        return f"has a ratio of {branch.ratio:g}, outside {_RATIOS[0]} to {_RATIOS[1]}"
    return None


def with_plain_branches(case: Case) -> Case:
    """The same admittances, from even branches with no conductance and from shunts at their buses.

    A line that shifts the phase by 90° couples its ends by opposite amounts, so such a twin makes
    up the difference between a branch's two directions.
    """
    shunts = [0j] * len(case.buses)
    plain, twins, simplified = [], [], []
    for branch in case.branches:
        line = branch._replace(conductance=0, uneven_shunt=0, uneven_impedance=0)
        if branch.closed and line != branch:
            (forth, back), (at_start, at_end) = branch.series, branch.shunts
            mean, skew = (forth + back) / 2, (forth - back) / 2j
            if not mean:
                raise InputError(f"{branch.place}: the branch's two directions cancel each other")
            if abs(skew) > _SMALLEST_ADMITTANCE:
                line = line._replace(impedance=1 / mean)
                twins.append(_twin(line, 1 / skew))
                at_start, at_end = at_start + forth - mean - skew, at_end + back - mean - skew
            shunts[branch.start] += (at_start - 0.5j * line.charging) / branch.ratio**2
            shunts[branch.end] += at_end - 0.5j * line.charging
        elif line != branch:
            simplified.append(branch.name or branch.place)
        plain.append(line)
    losses = []
    if any(shunts):
        losses.append("iron and leakage losses are bus shunts, which stay if a line opens")
    notes = [
        *case.notes,
        *losses,
        *full_note(
            "open lines' iron and leakage losses, and differences by direction, are dropped",
            simplified,
        ),
        *note(
            "an impedance that differs by direction is two parallel lines, and shunts at its buses",
            [twin.place for twin in twins],
        ),
    ]
    buses = [x._replace(shunt=x.shunt + y) for x, y in zip(case.buses, shunts, strict=True)]
    return replace(case, buses=buses, branches=[*plain, *twins], notes=notes)


def _twin(line: Branch, impedance: complex) -> Branch:
    name = line.name and f"{line.name}-2"
    return line._replace(impedance=impedance, charging=0, shift_deg=line.shift_deg + 90, name=name)
