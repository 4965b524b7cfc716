"""A pandapower network as a case. pandapower itself reduces its elements to buses and branches."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandapower
from pandapower.pypower import idx_brch, idx_bus, idx_gen

from dvoc.common.errors import InputError
from dvoc.importing.case import (
    Branch,
    Bus,
    Case,
    Device,
    Generator,
    Injection,
    Kind,
    Nameplate,
    Store,
    note,
)
from dvoc.importing.devices import at_solution
from dvoc.importing.netfile import read_network
from dvoc.importing.optional import DEVICES

_NOT_AS_BUILT = {
    "ext_grid": "external grids become inverters",
    "xward": "the sources of extended wards become inverters",
    "sgen": "static generators count in their bus's load",
    "storage": "storage counts in its bus's load",
}
_REMARKS = {
    "asymmetric_load": "unbalanced loads are balanced",
    "asymmetric_sgen": "unbalanced static generators are balanced, and count in their bus's load",
}
_BUILT_AS = {
    "ext_grid": Device.UTILITY,
    "gen": Device.MACHINE,
    "xward": Device.UTILITY,
    "sgen": Device.INVERTER,
    "storage": Device.INVERTER,
}
_WINDINGS = ("hv", "mv", "lv")


def pandapower_case(text: str, as_built: bool) -> Case:
    notes: list[str] = []
    net = read_network(text, notes)
    _solve(net)
    return _Reduction(net, notes).case(as_built)


def _solve(net: Any) -> None:
    for start in ("auto", "flat"):
        try:
            pandapower.runpp(net, init=start, max_iteration=50, numba=False, lightsim2grid=False)
        except pandapower.LoadflowNotConverged:
            continue
        return
    raise InputError("pandapower's power flow of this network does not converge")


def _elements(net: Any, table: str, in_service: bool = True) -> list[str]:
    if table not in net:
        return []
    return [f"{table} {k}" for k in net[table].index[net[table].in_service == in_service]]


class _Reduction:
    """Reads the solved matrices that `runpp` leaves behind. Their rows are called nodes here."""

    def __init__(self, net: Any, notes: list[str]) -> None:
        self._net, self._notes = net, notes
        self._matrices, self._lookups = net._ppc, net._pd2ppc_lookups
        self._base = float(self._matrices["baseMVA"])
        live = np.flatnonzero(self._matrices["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE)
        self._indices = {int(node): index for index, node in enumerate(live)}

    def case(self, as_built: bool) -> Case:
        net = self._net
        for table, remark in (_REMARKS if as_built else _NOT_AS_BUILT | _REMARKS).items():
            self._notes += note(remark, _elements(net, table))
        others = (
            "gen",
            "load",
            "shunt",
            "motor",
            "ward",
            "dcline",
            "line_dc",
            *DEVICES,
            *_NOT_AS_BUILT,
            *_REMARKS,
        )
        idle = [place for table in others for place in _elements(net, table, in_service=False)]
        self._notes += note("elements out of service are dropped", idle)
        generators, branches = self._generators(), self._branches()
        buses = self._buses({generator.bus for generator in generators})
        ends = list(self._dc_line_ends())
        case = Case(self._base, float(net.f_hz), buses, generators, branches, self._notes, ends)
        case = replace(case, followers=list(self._followers())) if as_built else case
        solution = self._matrices["internal"]
        return at_solution(case, self._matrices["bus"][: len(buses)], solution, self._devices())

    def _devices(self) -> dict[str, list[int]]:
        """The indices of those that the solution has."""
        numbers = {}
        for table in DEVICES:
            known = self._net[table].index.tolist()
            present = self._matrices["internal"].get(f"{table}_is", [])
            # A stacked converter is solved as two, which pandapower adds and then removes again.
            known += range(first := max(known, default=-1) + 1, first + len(present))
            numbers[table] = [known[k] for k in np.flatnonzero(present)]
        return numbers

    def _labels(self) -> dict[int, str]:
        labels: dict[int, str] = {}
        joined, dropped = [], []
        for number in sorted(self._net.bus.index):
            node = int(self._lookups["bus"][number])
            if node not in self._indices:
                dropped.append(f"bus{number}")
            elif labels.setdefault(node, str(number)) != str(number):
                joined.append(f"bus{number} in bus{labels[node]}")
        inner = [node for node in self._indices if node not in labels]
        labels |= {node: f"-aux{count}" for count, node in enumerate(inner, 1)}
        self._notes += [
            *note("buses out of service or supply are dropped, with all that is on them", dropped),
            *note("buses that closed switches join are one", joined),
            *note(
                "star points, inner sources and ends at open switches are new buses",
                [f"bus{labels[node]}" for node in inner],
            ),
        ]
        return labels

    def _buses(self, generating: set[int]) -> list[Bus]:
        labels, rows = self._labels(), self._matrices["bus"]
        buses = []
        for node, index in self._indices.items():
            row = rows[node].tolist()
            is_slack = row[idx_bus.BUS_TYPE] == idx_bus.REF
            buses.append(
                Bus(
                    label=labels[node],
                    kind=Kind.SLACK if is_slack else Kind.PV if index in generating else Kind.PQ,
                    demand=complex(row[idx_bus.PD], row[idx_bus.QD]) / self._base,
                    shunt=complex(row[idx_bus.GS], row[idx_bus.BS]) / self._base,
                    voltage=1,
                    voltage_kv=row[idx_bus.BASE_KV],
                )
            )
        return buses

    def _generators(self) -> list[Generator]:
        generators, limits = [], self._limits()
        rows = np.delete(self._matrices["gen"], self._dc_line_rows(), axis=0).tolist()
        elements = [x for table in self._net._gen_order for x in self._in_service(table)]
        for row, element in zip(rows, elements, strict=True):
            if (node := int(row[idx_gen.GEN_BUS])) in self._indices:
                power = complex(row[idx_gen.PG], row[idx_gen.QG]) / self._base
                v = float(self._matrices["bus"][node, idx_bus.VM])
                p_max = limits.pop(node, 0)
                generators.append(
                    Generator("gen", self._indices[node], power, v, p_max, self._plate(*element))
                )
        return generators

    def _followers(self) -> Iterator[Generator]:
        for table, k in *self._in_service("sgen"), *self._in_service("storage"):
            node = int(self._lookups["bus"][self._net[table].at[k, "bus"]])
            if node in self._indices:
                results = self._net[f"res_{table}"]
                power = complex(results.at[k, "p_mw"], results.at[k, "q_mvar"]) / self._base
                given = -power if table == "storage" else power
                plate = self._plate(table, k)
                yield Generator(f"{table} {k}", self._indices[node], given, 1, 0, plate)

    def _in_service(self, table: str) -> list[tuple[str, int]]:
        index = self._net[table].index
        return [(table, k) for k in index[self._net._is_elements[table][: len(index)]]]

    def _plate(self, table: str, k: int) -> Nameplate:
        def number(column: str) -> float:
            cell = self._net[table].get(column, {}).get(k)
            return float(cell) if isinstance(cell, Real) else math.nan

        def per_unit(*columns: str) -> list[float]:
            return [number(column) / self._base for column in columns]

        rating, low, high, fault = per_unit("sn_mva", "min_p_mw", "max_p_mw", "s_sc_max_mva")
        # An extended ward's own name goes to its impedance.
        name = f"{table}{k}" + "-source" * (table == "xward")
        plate = Nameplate(name, _BUILT_AS[table], rating, low, high)
        if table == "storage":
            # pandapower counts charging as positive.
            most, least = per_unit("max_e_mwh", "min_e_mwh")
            store = Store(most, least, number("soc_percent") / 100)
            return plate._replace(p_min=-high, p_max=-low, store=store)
        if 0 < fault < math.inf and 0 <= (r_by_x := number("rx_max")) < math.inf:
            return plate._replace(impedance=complex(r_by_x, 1) / math.hypot(r_by_x, 1) / fault)
        return plate

    def _dc_line_rows(self) -> range:
        """pandapower solves each end as a generator, which it puts after the network's own."""
        first, last = self._net._gen_order.get("gen", (0, 0))
        own = self._net._is_elements["gen"][: len(self._net.gen)]
        return range(first + int(own.sum()), last)

    def _dc_line_ends(self) -> Iterator[Injection]:
        lines, results = self._net.dcline, self._net.res_dcline
        for k, side in product(lines.index[lines.in_service], ("from", "to")):
            node = int(self._lookups["bus"][lines.at[k, f"{side}_bus"]])
            if node in self._indices:
                drawn = complex(results.at[k, f"p_{side}_mw"], results.at[k, f"q_{side}_mvar"])
                yield Injection(f"dcline{k}-{side}", self._indices[node], -drawn / self._base)

    def _limits(self) -> dict[int, float]:
        """Each node's Pmax. The matrices have a placeholder where the network gives none."""
        limits: dict[int, float] = defaultdict(float)
        for table in (self._net.gen, self._net.ext_grid):
            if "max_p_mw" in table:
                for row in table[table.in_service & (table.max_p_mw > 0)].itertuples():
                    limits[int(self._lookups["bus"][row.bus])] += row.max_p_mw / self._base
        return limits

    def _branches(self) -> list[Branch]:
        branches, dropped = [], []
        for (place, name), row in zip(
            self._branch_names(), self._matrices["branch"].real.tolist(), strict=True
        ):
            start, end = (self._indices.get(int(row[k])) for k in (idx_brch.F_BUS, idx_brch.T_BUS))
            if start is None or end is None:
                dropped.append(place)
                continue
            branches.append(
                Branch(
                    place,
                    start,
                    end,
                    impedance=complex(row[idx_brch.BR_R], row[idx_brch.BR_X]),
                    charging=row[idx_brch.BR_B],
                    ratio=row[idx_brch.TAP] or 1,
                    shift_deg=row[idx_brch.SHIFT],
                    closed=bool(row[idx_brch.BR_STATUS]),
                    name=name,
                    conductance=row[idx_brch.BR_G],
                    uneven_shunt=complex(row[idx_brch.BR_G_ASYM], row[idx_brch.BR_B_ASYM]),
                    uneven_impedance=complex(row[idx_brch.BR_R_ASYM], row[idx_brch.BR_X_ASYM]),
                )
            )
        self._notes += note("branches to dropped buses are dropped", dropped)
        return branches

    def _branch_names(self) -> Iterator[tuple[str, str]]:
        """Each row's place in the file, and its name in the scenario."""
        for table in self._lookups["branch"]:
            numbers = self._net[table].index
            if table == "switch":
                numbers = numbers[self._net._impedance_bb_switches]
            for suffix in [f"-{side}" for side in _WINDINGS] if table == "trafo3w" else [""]:
                yield from ((f"{table} {k}", f"{table}{k}{suffix}") for k in numbers)
