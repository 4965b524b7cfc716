"""MATPOWER's dispatchable loads: rows of `gen` with PMAX = 0 and PMIN < 0."""

import numpy as np
import pytest

from dvoc.importing.files import import_file
from tests.importing import reference, runs, small
from tests.importing.small import branch, bus, case, gen

pytestmark = pytest.mark.parametrize("as_built", [False, True])


def load(at, p, q, vg=1.0, p_max=0):
    return [*gen(at, -p, -q, vg, p_max=p_max)[:-1], -p]


def imported(folder, matrices, as_built):
    return import_file(small.saved(folder, matrices), as_built=as_built)


@pytest.mark.parametrize("p_max", [0, -0.5])
def test_the_grid_is_dead_without_its_generator(p_max, as_built, tmp_path):
    matrices = {
        "version": "2",
        "baseMVA": 10,
        "bus": np.array([bus(1, 3), bus(2), bus(3, 1, 0.5, 0.1)], float),
        "gen": np.array([gen(1, p_max=8), load(2, 2, 0.5, p_max=p_max)], float),
        "branch": np.array([branch(1, 2, 0.02, 0.05), branch(2, 3, 0.02, 0.05)], float),
    }
    result = imported(tmp_path, matrices, as_built)
    (unit,) = result.scenario.units
    assert [x.name for x in result.scenario.loads] == ["load2", "load3"]
    assert reference.error_of(result.scenario, reference.pypower_voltages(matrices)) < 1e-7
    assert "dispatchable loads count in their bus's load: gen2" in result.notes
    voltages = runs.bus_voltages(result.scenario, f"open {unit.name}", duration_s=0.2)
    assert [series[-1] for series in voltages.values()] == [0, 0, 0]


def test_a_case_is_the_same_after_load2disp(as_built, tmp_path):
    """That function gives each load the VM of its bus as a set-point."""
    fixed, moved = case(), case(gens=[load(20, 10, 5), load(35, 60, 20), load(7, 30, 10)])
    moved["bus"][:, 2:4] = 0
    before, after = (imported(tmp_path, x, as_built) for x in (fixed, moved))
    assert after.scenario == before.scenario
    assert any(x.endswith("a dispatchable load on its bus: gen3") for x in after.notes)


def test_alone_on_a_pv_bus_it_draws_what_matpower_solves(as_built, tmp_path):
    matrices = case([bus(8, 2, 5, 1)], [load(8, 20, 5, vg=0.98)], [branch(8, 7)])
    result = imported(tmp_path, matrices, as_built)
    assert len(result.scenario.units) == 2
    assert reference.error_of(result.scenario, reference.pypower_voltages(matrices)) < 1e-7
    assert result.scenario.part("load8").p == pytest.approx(0.25 / 0.98**2)


def test_on_a_dead_bus_it_waits_for_its_line(as_built, tmp_path):
    matrices = case([bus(8, 2)], [load(8, 20, 5)], [branch(8, 7, status=0)])
    scenario = imported(tmp_path, matrices, as_built).scenario
    assert (scenario.part("load8").p, scenario.part("load8").q) == (0.2, 0.05)
    assert reference.equilibrium_voltages(scenario)["bus8"] == 0


def test_a_slack_and_what_can_also_give_power_stay_units(as_built, tmp_path):
    matrices = case(gens=[load(7, 5, 0, p_max=5)])
    matrices["gen"][0, 8:10] = 0, -100
    result = imported(tmp_path, matrices, as_built)
    assert {x.bus for x in result.scenario.units} == {"bus10", "bus20", "bus7"}
    assert any(x.startswith("a slack stays") and x.endswith("gen1") for x in result.notes)
