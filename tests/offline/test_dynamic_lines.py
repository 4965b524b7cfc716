import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.offline.grids import OMEGA0, builtin, event, line, pair, phasors, simulate

DYNAMIC = {"start": "steady", "lines": "dynamic", "step_s": 0.0001}


def growth_per_s(eta):
    """Of the ringing that a small kick leaves in the paper's dispatch."""
    tables = builtin("three-inverter")
    for inverter, dispatch in zip(tables["inverters"], tables["events"], strict=False):
        inverter.update({key: dispatch[key] for key in "pqv" if key in dispatch})
    tables["defaults"]["eta"] = eta
    tables |= {"run": DYNAMIC, "events": [event(0.001, "set", "inv3", p=-0.8508)]}
    ringing = np.diff(simulate(tables, 0.9, 0.001)["inv3.p"], 2)
    early, late = np.linalg.norm(ringing[300:598]), np.linalg.norm(ringing[600:898])
    return np.log(late / early) / 0.3


def test_the_papers_dispatch_loses_stability_between_the_two_gains():
    assert growth_per_s(0.0030) < -1
    assert growth_per_s(0.0038) > 1


def test_the_boundary_of_stability():
    assert growth_per_s(0.00337) < 0 < growth_per_s(0.00339)


def test_a_phase_jump_rings_as_the_differential_equations_say():
    z, eta, alpha, jump = 0.04 + 0.2j, 0.004, 0.05, np.exp(1j * np.radians(5))
    tables = pair(
        run=DYNAMIC,
        inverters=[{"name": "a", "p": 0.4, "eta": eta}],
        lines=[line("a", "middle", z.real, z.imag)],
        loads=[],
        sources=[{"name": "utility", "bus": "middle"}],
        events=[event(0.01, "set", "utility", phase_jump_deg=5)],
    )
    recording = simulate(tables, 0.2, 0.001)
    v = phasors(recording)[10:, 0]
    i = np.conj((recording["a.p"] + 1j * recording["a.q"])[10:] / v)

    def rate(_, x):
        v, i = x
        dv = eta * z / abs(z) * (0.4 * v - i) + alpha * (1 - abs(v)) * v
        return [OMEGA0 * dv, OMEGA0 / z.imag * (v - jump - z * i)]

    # An event acts on the step that ends at its time.
    times, start = recording.time_s[10:], [v[0], (v[0] - 1) / z]
    exact = solve_ivp(rate, (0.0099, 0.2), start, "DOP853", times, rtol=1e-10, atol=1e-12).y
    assert np.ptp(abs(i)) > 0.3
    assert abs(v - exact[0]).max() < 2e-5
    assert abs(i - exact[1]).max() < 1e-3


def test_an_opened_line_leaves_no_numerical_ringing():
    tables = pair(run=DYNAMIC, events=[event(0.01, "open", "b-middle")])
    recording = simulate(tables, 0.05, 0.0001)
    assert abs(recording["b.i"][100:]).max() < 1e-12
    assert abs(np.diff(recording["a.i"][150:], 2)).max() < 1e-6


def test_a_coarse_step_is_warned_of():
    (warning,) = simulate(pair(run=DYNAMIC | {"step_s": 0.001}), 0).warnings
    assert "coarse for dynamic lines" in warning


def test_at_nominal_frequency_dynamic_lines_settle_where_static_ones_do():
    tables = builtin("cigre-lv") | {"events": []}
    static = simulate(tables, 0.02)
    assert simulate(tables | {"run": DYNAMIC}, 0.02).readings == pytest.approx(static.readings)


def test_a_bus_between_inductances_does_not_ring_while_a_limit_acts():
    unit = {"name": "a", "bus": "yard", "eta": 0.01, "alpha": 0.2, "p": 0.5, "i_max_pu": 1.3}
    z = 0.02 + 0.1j
    tables = pair() | {
        "run": DYNAMIC | {"record": ["buses", "sources"]},
        "buses": [{"name": "yard"}],
        "inverters": [unit | {"r_out_pu": 0.02, "x_out_pu": 0.15}],
        "sources": [{"name": "grid", "bus": "yard", "r_pu": z.real, "x_pu": z.imag}],
        "events": [event(0.01, "set", "grid", f_hz=51)],
        "lines": [],
        "loads": [],
    }
    run = simulate(tables, 1, 0.0001)
    assert run["a.i"][5000:] == pytest.approx(1.3, abs=1e-4)
    # The source's own equation, from the inverter's current.
    i = np.conj((run["a.p"] + 1j * run["a.q"]) / phasors(run)[:, 0])
    source = np.exp(2j * np.pi * (run.time_s - 0.01))
    expected = source + z * i + z.imag / OMEGA0 * np.gradient(i, run.time_s)
    assert run["bus.yard.v"][5000:-1] == pytest.approx(abs(expected[5000:-1]), abs=1e-3)


def test_nor_does_the_open_end_of_a_line_with_charging():
    tables = pair(events=[event(0.01, "open", "b")], run=DYNAMIC | {"record": ["buses"]})
    tables["lines"][1]["b_pu"] = 0.01
    dynamic = simulate(tables, 0.2, 0.0001)
    static = simulate(tables | {"run": tables["run"] | {"lines": "static"}}, 0.2, 0.0001)
    assert dynamic["bus.b.v"][1000:] == pytest.approx(static["bus.b.v"][1000:], abs=5e-3)
