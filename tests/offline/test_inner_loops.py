"""The LC filter and its loops. Their reference case is in test_cases.py."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime, fsolve

import dvoc
from tests.offline.grids import LAWS, OMEGA0, builtin, event, phasors, row_at, simulate
from tests.offline.test_devices import case


def on_the_utility(*events, **keys):
    tables = case("inner-loops") | {"events": list(events)}
    tables["run"]["step_s"] = 5e-5
    tables["inverters"][0] |= keys
    return tables


def rates(x, k):
    """The reference case's equations, with the grid's two inductors and its load."""
    v, i_l, u, xi, gamma, phi, i, i_source = x.view(complex)
    t, bus = v / abs(v), (i + i_source) / 0.4
    error = (v - complex(k["r_virtual_pu"], k["x_virtual_pu"]) * i - u) / t
    wanted = k["kp_v"] * error + k["ki_v"] * xi + (1j * k["c_pu"] * u + k["feed_i"] * i) / t
    miss, ripple = wanted - i_l / t, u / t - phi
    bridge = (k["kp_i"] * miss + k["ki_i"] * gamma - k["damping"] * ripple) * t
    bridge += 1j * k["l_pu"] * i_l + k["feed_v"] * u
    law = 0.02 * np.exp(1j * np.radians(85)) * (0.5 * v - i) + 0.05 * (1 - abs(v)) * v
    return np.array(
        [
            OMEGA0 * law,
            OMEGA0 * (bridge - u - complex(k["r_pu"], k["l_pu"]) * i_l) / k["l_pu"],
            OMEGA0 * (i_l - i - 1j * k["c_pu"] * u) / k["c_pu"],
            error,
            miss,
            ripple / k["damping_s"],
            OMEGA0 * (u - bus - (0.01 + 0.2j) * i) / 0.2,
            OMEGA0 * (1 - bus - (0.02 + 0.15j) * i_source) / 0.15,
        ]
    ).view(float)


@pytest.mark.parametrize("keys", [{}, {"feed_i": 0.5, "feed_v": 0.7, "r_virtual_pu": 0.05}])
def test_check_gives_the_fast_modes(keys):
    tables = on_the_utility()
    inner = tables["inverters"][0]["inner"] = tables["inverters"][0]["inner"] | keys
    guess = np.array([1, 0.5, 1, 0, 0.07, 1, 0.5, 0], complex).view(float)
    at_rest = fsolve(rates, guess, (inner,), xtol=1e-12)
    expected = np.linalg.eigvals(approx_fprime(at_rest, rates, 1e-8, inner))
    found = np.array(dvoc.check(dvoc.parse_scenario(tables)).operating_points[0].eigenvalues)
    assert abs(expected).max() > 4000
    assert (abs(expected[:, None] - found).min(axis=1) < 1e-3 * abs(expected)).all()


@pytest.mark.parametrize("law", ["dvoc", "droop"])
@pytest.mark.parametrize("limiter", ["saturation", "impedance"])
def test_a_limiter_holds_the_inductors_current_in_a_bolted_fault(limiter, law):
    fault = event(0.05, "fault", "site", r_pu=0, duration_s=0.12)
    tables = on_the_utility(fault, law=law, i_max_pu=1.2, limiter=limiter)
    recording = simulate(tables, 2, 5e-5)
    u, t = phasors(recording)[:, 0], recording.time_s
    i = np.conj((recording["unit.p"] + 1j * recording["unit.q"]) / u)
    inductor = abs(i + 0.074 * (1j * u + np.gradient(u, t) / OMEGA0))
    assert inductor[(t > 0.07) & (t < 0.169)] == pytest.approx(1.2, rel=0.1)
    assert abs(u).max() < 1.2
    assert recording.readings[-1] == pytest.approx(recording.readings[0], abs=1e-3)
    assert recording.warnings == ()


@pytest.mark.parametrize("law", LAWS)
def test_a_black_start_and_breakers_end_where_a_steady_start_begins(law):
    events = [
        event(1.5, "open", "unit"),
        event(1.51, "close", "utility"),
        event(1.6, "close", "unit"),
    ]
    tables = on_the_utility(*events, law=law, i_max_pu=1.5, p_max_pu=0.45)
    steady = simulate(tables, 0.1)
    assert steady.readings[-1] == pytest.approx(steady.readings[0], abs=1e-7)
    tables["run"]["start"], tables["sources"][0]["closed"] = "black", False
    recording = simulate(tables, 7)
    assert recording["unit.v"][row_at(recording, 1.49)] == pytest.approx(1, abs=0.05)
    assert recording["unit.i"][row_at(recording, 1.6)] < 0.01
    assert recording.readings[-1] == pytest.approx(steady.readings[0], abs=1e-3)


def test_a_power_limit_holds_at_the_capacitor():
    tables = on_the_utility(p_max_pu=0.3, inner={"r_virtual_pu": 0.1})
    assert simulate(tables, 0.1)["unit.p"] == pytest.approx(0.3, abs=1e-7)


def test_a_dispatch_allows_for_the_virtual_impedance():
    tables = on_the_utility({"at_s": 0, "type": "dispatch", "p": {"unit": 0.8}})
    assert simulate(tables, 2)["unit.p"][-1] == pytest.approx(0.8, abs=1e-6)


@pytest.mark.parametrize(("step_s", "inner"), [(1e-4, {}), (5e-5, {"c_pu": 0.01, "kp_i": 6})])
def test_a_step_that_is_too_long_is_refused_with_one_that_would_do(step_s, inner):
    tables = on_the_utility(event(0.01, "set", "unit", p=0.6), inner=inner)
    tables["run"]["step_s"] = step_s
    with pytest.raises(dvoc.InputError, match="too long for inner loops") as error:
        simulate(tables)
    tables["run"]["step_s"] = float(str(error.value).split()[-3])
    assert simulate(tables, 1)["unit.p"][-1] == pytest.approx(0.6, abs=0.03)


@pytest.mark.parametrize(
    ("keys", "lines", "words"),
    [
        ({}, "static", r'inverters\[0\].inner: inner loops need lines = "dynamic"'),
        ({"x_out_pu": 0}, "dynamic", "x_out_pu: missing"),
        ({"law": "following"}, "dynamic", "a current loop of its own"),
        ({"inner": None, "limiter": "impedance"}, "dynamic", "add inner"),
        ({"inner": {"kp": 1}}, "dynamic", r"inner\.kp"),
    ],
)
def test_what_inner_loops_need_is_checked(keys, lines, words):
    tables = on_the_utility(**keys)
    tables["run"]["lines"] = lines
    with pytest.raises(dvoc.InputError, match=words):
        simulate(tables)


def test_the_built_in_gain_is_stable_only_in_the_ideal_model():
    def judged(tables):
        points = dvoc.check(dvoc.parse_scenario(tables)).operating_points
        recording = simulate(tables, 4)
        return [point.stable for point in points], np.ptp(recording["north.p"][-100:-1])

    tables = builtin("inner-loops")
    stable, swing = judged(tables)
    assert stable == [True, False, True] and swing > 0.1
    del tables["defaults"]["inner"]
    stable, swing = judged(tables)
    assert all(stable) and swing < 1e-4
