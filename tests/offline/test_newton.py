"""Current limits and constant-power loads where they are hard to solve."""

import cmath
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dvoc
from dvoc.analysis.conversion import grid_of
from dvoc.network.linear import Network
from dvoc.network.nodal import NODE, NodalSystem, solve_nodes
from dvoc.network.solver import Solver
from tests.offline.grids import event, line, named, pair, row_at, simulate
from tests.offline.test_network import random_grid


def network_of(tables, **keys):
    return Network(grid_of(dvoc.parse_scenario(tables)), **keys)


@pytest.mark.parametrize("excess", [1e-6, 1e-4, 1e-2, 1, 1e4])
@pytest.mark.parametrize("kappa_deg", [0, 3, 45, 90])
def test_a_limit_holds_a_current_that_first_rises_with_the_impedance(excess, kappa_deg):
    """Into a capacitor of -5j, `|added·e^{jκ} − 5j| = 1/limit`."""
    limit, kappa = 0.2 / (1 + excess), math.radians(kappa_deg)
    inverter = {"name": "a", "bus": "bank", "i_max_pu": limit, "kappa_deg": kappa_deg}
    tables = pair(buses=[{"name": "bank", "b_pu": 0.2}], inverters=[inverter], lines=[], loads=[])
    added = 5 * math.sin(kappa) + math.sqrt(limit**-2 - (5 * math.cos(kappa)) ** 2)
    (i,) = Solver(network_of(tables)).currents(np.ones(1, complex))
    assert i == pytest.approx(1 / (cmath.rect(added, kappa) - 5j), rel=1e-5)


@settings(max_examples=100)
@given(st.integers(0, 2**32), st.sampled_from([0.3, 1, 1e6]))
def test_limits_hold_whatever_current_the_inductors_carry(seed, size):
    """The last is that of a run which diverges, and is to be told as that."""
    network, random = network_of(random_grid(seed), s=64), np.random.default_rng(seed)
    solver, sources = Solver(network, dynamic=True), network.grid.sources
    histories = size * random.normal(size=2 * len(network.starts)).view(complex)
    is_live = network.in_service & (network.islands[network.ends] >= 0)
    solver.equations.x[-len(histories) :] = np.where(is_live, histories, 0)
    e = np.exp(1j * random.normal(size=len(solver.i)))
    i, u = solver.currents(e), solver.voltages()[network.source_nodes]
    assert (abs(i) < sources.limits * (1 + 1e-6 * size)).all()
    along = (e - u) * i.conj() * np.exp(-1j * sources.kappas)
    assert (abs(along - abs(along)) <= 1e-6 * (size + abs(along))).all()
    is_below = sources.closed & (abs(i) < 0.99 * sources.limits)
    assert u[is_below] == pytest.approx(e[is_below], abs=1e-6 * size)


def wheel(count):
    """A stiff rim on weak spokes. With equal weights, most of its factors' entries would be 0.0."""
    rim = [f"b{k}" for k in range(count)]
    return pair(
        buses=named(*rim),
        inverters=[{"name": "a"}],
        lines=[line(bus, rim[k - 1], 1e-4, 1e-4) for k, bus in enumerate(rim)]
        + [line("a", bus, count, count) for bus in rim],
        loads=[],
    )


def compensated():
    """Each bus within a chain has a diagonal of 0 at some turn of the elimination."""
    buses = [f"b{k}" for k in range(7)]
    return pair(
        buses=named(*buses),
        inverters=[{"name": "a", "bus": "b0", "x_out_pu": 0.1}],
        lines=[line(buses[k], buses[k + 1], 0, 0.125 * (-1) ** k) for k in range(6)]
        + [line("b0", "b6")],
        loads=[{"name": "town", "bus": "b6", "p": 0.5}],
    )


@pytest.mark.parametrize(
    "tables",
    [*map(random_grid, range(8)), wheel(3000), compensated()],
    ids=[*map(str, range(8)), "wheel", "compensated"],
)
def test_the_compiled_elimination_agrees_with_scipy(tables):
    network, random = network_of(tables), np.random.default_rng(0)
    system = NodalSystem(network.matrix, network.starts, network.ends)
    nodes, is_free = np.zeros(network.size, NODE), network.is_free
    nodes["of_i"][is_free], nodes["of_u"][~is_free] = 1, 1
    for name in ("constant", "known", "conj_shunt", "of_conj_u", "of_conj_i"):
        nodes[name][[0, -1]] = random.normal(size=4).view(complex)
    expected = nodes.copy()
    assert solve_nodes.compiled_form(system.lowered(), nodes) == solve_nodes(system, expected) != 0
    for name in ("u", "i"):
        assert nodes[name] == pytest.approx(expected[name], rel=1e-8, abs=1e-8)


def test_thousands_of_constant_power_loads_ride_a_fault():
    """Each on a line of its own, they are in parallel, and so do what one large one does."""

    def feeders(count):
        buses = [f"b{k}" for k in range(count)]
        return pair(
            buses=named("middle", *buses),
            inverters=[{"name": "a", "bus": "middle", "p": 0.5, "x_out_pu": 0.1, "i_max_pu": 1.2}],
            lines=[line("middle", bus, 0.02 * count, 0.05 * count) for bus in buses],
            loads=[{"name": bus, "bus": bus, "p": 0.5 / count, "model": "power"} for bus in buses],
            events=[event(0.01, "fault", "middle", r_pu=1.2, duration_s=0.03)],
        )

    many, one = simulate(feeders(5100), 0.06), simulate(feeders(1), 0.06)
    assert many["a.i"][row_at(many, 0.02)] == pytest.approx(1.2)
    assert many.readings == pytest.approx(one.readings, abs=1e-7)


@pytest.mark.parametrize("switch_pu", [1e-7, 1e-9])
def test_a_closed_switch_is_as_good_as_one_bus(switch_pu):
    """Its admittance makes more of the rounding than Newton's method may leave."""
    fault = event(0.01, "fault", "middle", r_pu=1.0, duration_s=0.05)
    tables = pair(run={}, events=[fault])
    tables["defaults"] |= {"i_max_pu": 0.6, "x_out_pu": 0.1, "v0": [1, 0]}
    tables["loads"][0]["model"] = "power"
    joined = simulate(tables, 0.05)
    tables["buses"] += named("beyond")
    tables["lines"] += [line("middle", "beyond", 0, switch_pu)]
    tables["loads"][0]["bus"] = "beyond"
    assert joined["a.i"][-1] == pytest.approx(0.6)
    assert simulate(tables, 0.05).readings == pytest.approx(joined.readings, abs=1e-4)


def test_currents_that_have_run_away_are_not_blamed_on_a_load():
    mill = {"name": "mill", "bus": "middle", "p": 0.2, "model": "power"}
    solver, e = Solver(network_of(pair(loads=[mill]), s=64), dynamic=True), np.ones(2, complex)
    assert '"mill"' in str(solver.failure(e))
    solver.equations.x[-1] = 1e12
    assert "diverged" in str(solver.failure(e))
