import numpy as np
import pandapower as pp
import pytest
from pandapower import networks

from dvoc import check, load_scenario, simulate
from dvoc.importing.files import import_file
from tests.importing import nets, reference, small
from tests.support import run_dvoc

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def saved(net, folder):
    pp.runpp(net, numba=False)
    pp.to_json(net, str(path := folder / "net.json"))
    return path


def as_built(net, folder):
    """The scenario, once it is known to agree with pandapower, and the assumptions."""
    result = import_file(saved(net, folder), as_built=True)
    scenario = result.scenario
    expected = {f"bus{k}": v for k, v in nets.voltages(net).items() if f"bus{k}" in scenario.bus_kv}
    assert reference.error_of(scenario, expected) < 1e-6
    assert reference.loading(scenario) < 1 + 1e-6
    assert not result.warnings
    return scenario, result.notes


def named(notes, words):
    (remark,) = (x for x in notes if words in x)
    return remark.rpartition(": ")[2].split(", ")


def test_cigre_keeps_its_units_and_its_power_flow(tmp_path):
    net, output = networks.create_cigre_network_mv(with_der="all"), tmp_path / "cigre.toml"
    done = run_dvoc("import", saved(net, tmp_path), "-o", output, "--as-built")
    assert "inverters 15, generators 0, sources 1" in done.stdout
    scenario = load_scenario(output)
    assert [bool(x.battery) for x in scenario.inverters] == [False] * 13 + [True] * 2
    assert all(load.p > 0 for load in scenario.loads)
    assert check(scenario).operating_points[0].eigenvalues[0].real < 0

    recorded = scenario.run.model_copy(update={"record": ("buses",)})
    run = simulate(scenario.model_copy(update={"run": recorded}), duration_s=2)
    assert not run.warnings
    for k, expected in nets.voltages(net).items():
        voltage = run[f"bus.bus{k}.v"] * np.exp(1j * run[f"bus.bus{k}.angle_rad"])
        assert abs(voltage - expected).max() < 1e-6
    charged_kwh = net.storage.p_mw[0] * 1000 * 2 / 3600
    battery = scenario.part("storage0").battery
    gained = run["storage0.soc"][-1] - battery.soc
    assert gained * battery.energy_kwh == pytest.approx(charged_kwh, rel=1e-2)


def test_each_element_in_service_is_a_unit_at_its_solved_power(tmp_path):
    nets.dc_lines(net := nets.feeder())
    pp.create_gen(net, 4, 3, 1.02, scaling=0.5, sn_mva=5, max_p_mw=4)
    pp.create_gen(net, 0, -1, 1.02, index=9)
    pp.create_sgen(net, 3, 2, 0.4, scaling=0.5, sn_mva=2, index=5)
    pp.create_sgen(net, 3, 9, in_service=False)
    pp.create_sgen(net, 3, 0)
    pp.create_sgen(net, 1, 0.3, sn_mva=0.1, max_p_mw=0.2)
    pp.create_sgen(net, pp.create_bus(net, 20), 1)
    pp.create_storage(net, 1, 1, 4, q_mvar=0.2, scaling=0.7)
    scenario, notes = as_built(net, tmp_path)

    expected = {}
    for table, sign, indices in ("gen", 1, [0, 2, 9]), ("sgen", 1, [5, 7, 8]), ("storage", -1, [0]):
        for row in net[f"res_{table}"].loc[indices].itertuples():
            expected[f"{table}{row.Index}"] = sign * complex(row.p_mw, row.q_mvar) / net.sn_mva
    assert {x.name: complex(x.p, x.q) for x in scenario.units} == pytest.approx(expected, abs=1e-6)
    assert {x.name for x in scenario.generators} == {"gen0", "gen2", "gen9"}
    assert "load1" not in scenario.places
    assert scenario.part("sgen5").rating_pu == 0.2
    assert scenario.power_limits(scenario.part("gen2")) == pytest.approx((0, 0.4))
    assert named(notes, "no rating or power") == ["sgen7"]
    assert named(notes, "too low a rating") == ["sgen8"]
    assert named(notes, "power flow breaks") == ["sgen8"]
    assert named(notes, "are ideal") == ["ext_grid0"]


def test_a_battery_keeps_its_energy_charge_and_limits(tmp_path):
    net = nets.feeder()
    limits = {"min_p_mw": -2, "max_p_mw": 0.5}
    pp.create_storage(net, 2, -1, 4, sn_mva=2, soc_percent=80, min_e_mwh=1, **limits)
    pp.create_storage(net, 2, -0.6, 1, soc_percent=0)
    pp.create_storage(net, 2, 0.6, 1, soc_percent=100)
    pp.create_storage(net, 3, 0, np.nan, sn_mva=1)
    scenario, notes = as_built(net, tmp_path)
    given, empty, full, unknown = (x.battery for x in scenario.inverters)
    assert (given.energy_kwh, given.soc, given.soc_min) == (4000, 0.8, 0.25)
    assert scenario.power_limits(scenario.part("storage0")) == pytest.approx((-0.05, 0.2))
    assert (empty.soc, full.soc) == pytest.approx((0.01, 0.99))
    assert (unknown.energy_kwh, unknown.soc) == (2000, 0.5)
    assert named(notes, "charge is moved") == ["storage1", "storage2"]
    assert named(notes, "no max_e_mwh") == named(notes, "no soc_percent") == ["storage3"]


@pytest.mark.parametrize(("each_mva", "size"), [(100, 0.05), (0.1, 0)])
def test_external_grids_on_a_bus_are_one_source(each_mva, size, tmp_path):
    net = nets.feeder()
    pp.create_ext_grid(net, 0, 1.02)
    net.ext_grid[["s_sc_max_mva", "rx_max", "va_degree"]] = each_mva, 0.75, 20.0
    (source,) = as_built(net, tmp_path)[0].sources
    assert source.impedance == pytest.approx(size * (0.6 + 0.8j))


@pytest.mark.parametrize(
    ("change", "drivers"),
    [
        (nets.three_windings, ["gen0", "ext_grid0", "xward0-source"]),
        (nets.island_on_dc, ["inv-aux2", "gen0", "ext_grid0"]),
        (nets.voltage_dependent_loads, ["gen0", "ext_grid0"]),
    ],
)
def test_other_elements(change, drivers, tmp_path):
    change(net := nets.feeder())
    pp.create_sgen(net, 3, 1)
    scenario, _ = as_built(net, tmp_path)
    assert {x.name for x in scenario.voltage_sources} == {*drivers, "sgen0"}


def test_a_lone_external_grid_is_an_inverter(tmp_path):
    net = nets.feeder()
    net.gen.in_service = False
    scenario, notes = as_built(net, tmp_path)
    assert scenario == import_file(tmp_path / "net.json").scenario
    assert named(notes, "needs a unit") == ["ext_grid0"]


def test_matpowers_generators_are_machines_and_so_is_the_slack(tmp_path):
    idle, beside, condenser = (
        small.gen(7, status=0),
        small.gen(20, 10, vg=1.02),
        small.gen(7, 0, -20, p_max=0),
    )
    case = small.case(gens=[idle, beside, condenser])
    result = import_file(small.saved(tmp_path, case), as_built=True)
    scenario = result.scenario
    assert [x.name for x in scenario.voltage_sources] == ["gen1", "gen2", "gen4", "gen5"]
    assert [x.p for x in scenario.generators[1:]] == pytest.approx([0.4, 0.1, 0])
    assert reference.error_of(scenario, reference.pypower_voltages(case)) < 1e-6
    assert named(result.notes, "slack") == ["gen1"]
    assert not result.warnings
    run = simulate(scenario, duration_s=1)
    assert abs(run["v"] - [x.v for x in scenario.generators]).max() < 1e-6
