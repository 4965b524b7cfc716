"""Small pandapower networks with one more element each, and pandapower's own answer to them."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandapower as pp

CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"


def feeder():
    """A ring of buses 1 to 4, behind a transformer with iron losses, and a generator at bus 4."""
    return deepcopy(_feeder())


@cache
def _feeder():
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 5, [110, 20, 20, 20, 20])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=-1)
    net.trafo.shift_degree = 0.0
    pp.create_lines(net, [1, 2, 3, 4], [2, 3, 4, 1], [6, 8, 7, 9], CABLE)
    pp.create_loads(net, [2, 3], [4, 3], [1, 1.5])
    pp.create_gen(net, 4, 2, 1.02)
    return net


def voltages(net):
    return (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).dropna()


def as_to_mpc_names_them(net):
    rows = net._pd2ppc_lookups["bus"]
    return {f"bus{rows[k] + 1}": v for k, v in voltages(net).items()}


def vector_group(net):
    net.trafo.shift_degree = 150.0


def out_of_service(net):
    """Lines come before transformers, so the rows of these shift."""
    vector_group(net)
    net.line.loc[1, "in_service"] = False
    net.line.g_us_per_km = [30.0, 900.0, 0.0, 70.0]
    pp.create_load(net, pp.create_bus(net, 20), 1)
    pp.create_svc(net, 3, 10, -100, 1.0, 140, in_service=False)


def three_windings(net):
    middle, low = pp.create_buses(net, 2, [20, 10])
    pp.create_transformer3w(net, 0, middle, low, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w.shift_lv_degree = 150.0
    pp.create_load(net, low, 5, 1)
    pp.create_switch(net, 3, 1, "l", closed=False)
    pp.create_xward(net, middle, 1, 0.5, 0.2, 0.1, 0.5, 5, 1.01)


def uneven_leakage(net):
    net.trafo[["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"]] = 0.3, 0.8


def uneven_impedance(net):
    shunts = {"gf_pu": 0.01, "bf_pu": 0.02, "gt_pu": 0.03, "bt_pu": -0.04}
    pp.create_impedance(net, 1, 3, 0.02, 0.1, 10, rtf_pu=0.04, xtf_pu=0.15, **shunts)


def voltage_dependent_loads(net):
    vector_group(net)
    net.load[["const_z_p_percent", "const_i_p_percent", "const_i_q_percent"]] = 50.0, 20.0, 70.0


def costs(net):
    """Then `to_mpc` writes what is controllable as generators, with a set-point of 1 pu."""
    limits = {"min_p_mw": 0.0, "max_p_mw": 9.0, "min_q_mvar": -9.0, "max_q_mvar": 9.0}
    for bus in (3, 4):
        pp.create_sgen(net, bus, 1, 0.3, controllable=True, **limits)
    pp.create_load(net, 2, 0.5, 0.1, controllable=True, **limits)
    net.gen[list(limits)] = list(limits.values())
    pp.create_poly_cost(net, 0, "ext_grid", 1)


def svc(net):
    pp.create_svc(net, 3, 10, -100, 1.02, 140)
    pp.create_svc(net, 2, 10, -100, 1.0, 145, controllable=False)


def tcsc(net):
    pp.create_tcsc(net, 1, inner := pp.create_bus(net, 20), 1, -10, -0.8, 150, controllable=False)
    pp.create_line(net, inner, 3, 3, CABLE)


def controlled_tcsc(net):
    tcsc(net)
    net.tcsc.controllable = True


def ssc(net):
    pp.create_ssc(net, 3, 0.2, 4, 1.02)


def dc_grid(net, bus=3, mode="q_mvar", value=0.5):
    ends = [pp.create_bus_dc(net, 30) for _ in range(2)]
    pp.create_line_dc_from_parameters(net, *ends, 10, 0.1, 1)
    ac, dc = ("control_mode_ac", "control_value_ac"), ("control_mode_dc", "control_value_dc")
    for at, end, modes in (
        (1, ends[0], ("q_mvar", 0.2, "vm_pu", 1.0)),
        (bus, ends[1], (mode, value, "p_mw", 1.5)),
    ):
        pp.create_vsc(net, at, end, 0.1, 2, 0.1, **dict(zip(ac + dc, modes, strict=True)))


def island_on_dc(net):
    near, far = pp.create_buses(net, 2, 20)
    pp.create_line(net, near, far, 2, CABLE)
    pp.create_load(net, far, 1, 0.2)
    dc_grid(net, near, "slack", 1.0)


def dc_lines(net):
    """One ends at the generator, one runs backwards, and one is out of service."""
    pp.create_dcline(net, 2, 3, 9, 1, 0, 1, 1, in_service=False)
    pp.create_dcline(net, 2, 4, 1.5, 2, 0.05, 1.015, 1.02, index=7)
    pp.create_dcline(net, 3, 0, -1, 1, 0.02, 1.01, 1.02)
    pp.create_gen(net, 2, 1, in_service=False)


IN_BOTH_FORMATS = [
    *(vector_group, out_of_service, three_windings, uneven_leakage, uneven_impedance),
    *(voltage_dependent_loads, costs, svc, tcsc, controlled_tcsc, ssc, dc_grid, island_on_dc),
]
