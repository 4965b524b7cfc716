"""Each law against equations that are written out here, in seconds, and solved by SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dvoc
from dvoc.analysis.conversion import grid_of
from dvoc.analysis.equilibrium import find_equilibrium
from dvoc.analysis.linear import static_jacobian
from tests.offline.grids import (
    LAWS,
    OMEGA0,
    event,
    line,
    pair,
    phasors,
    row_at,
    simulate,
)

ETA, ALPHA, KAPPA, M_Q, FILTER_S, H = 0.01, 0.05, np.arctan(10), 0.05, 0.01, 0.5
M_P = {"droop": 0.01, "vsm": 0.02}
LINE_Z = 0.02 + 0.2j


def voltage(law, x, rating, q, v):
    if law.startswith("dvoc"):
        return x[0] + 1j * x[1]
    return (v + M_Q * (q - x[2]) / rating) * np.exp(1j * x[0])


def derivative(law, x, i, rating, p, q, v):
    u = voltage(law, x, rating, q, v)
    s = u * np.conj(i)
    if law.startswith("dvoc"):
        error = 1 - abs(u) / v if law == "dvoc" else (1 - abs(u) ** 2 / v**2) / 2
        sync = ETA / rating * np.exp(1j * KAPPA) * ((p - 1j * q) / v**2 * u - i)
        du = OMEGA0 * (sync + ALPHA * error * u)
        return [du.real, du.imag, 0]
    dq = (s.imag - x[2]) / FILTER_S
    if law == "droop":
        return [OMEGA0 * M_P[law] * (p - x[1]) / rating, (s.real - x[1]) / FILTER_S, dq]
    return [OMEGA0 * x[1], ((p - s.real) / rating - x[1] / M_P[law]) / (2 * H), dq]


def scipy_solution(laws, ratings, spans):
    """Voltages and powers every 0.01 s. A span is (start, end, set-points, load)."""

    def terminals(x, setpoints, load):
        cases = zip(laws, x.reshape(-1, 3), ratings, setpoints, strict=True)
        u = np.array([voltage(law, own, rating, *sp[1:]) for law, own, rating, sp in cases])
        middle = u.sum() / (len(u) + load * LINE_Z)
        return u, (u - middle) / LINE_Z

    def rate(_, x, setpoints, load):
        currents = terminals(x, setpoints, load)[1]
        cases = zip(laws, x.reshape(-1, 3), currents, ratings, setpoints, strict=True)
        return np.ravel([derivative(*case, *sp) for *case, sp in cases])

    x = np.ravel([[0.9, 0, 0] if law.startswith("dvoc") else [0, 0, 0] for law in laws])
    rows = []
    for start, end, *given in spans:
        times = np.linspace(start, end, round((end - start) / 0.01) + 1)
        states = solve_ivp(
            rate, (start, end), x, "DOP853", times, args=given, rtol=1e-9, atol=1e-11
        )
        *within, x = states.y.T
        rows += [terminals(state, *given) for state in within]
    u, i = np.moveaxis(rows, 1, 0)
    return u, u * i.conj()


@pytest.mark.parametrize("laws", [*([law, law] for law in LAWS), LAWS], ids="+".join)
def test_a_response_matches_scipy(laws):
    names, ratings = "abcd"[: len(laws)], [1, 0.5, 2, 1][: len(laws)]
    before = [(0.2, 0.05, 1.0)] * len(laws)
    after = [(0.5, -0.1, 1.03), *before[1:]]
    tables = pair(
        run={"step_s": 0.0002},
        inverters=[
            {"name": name, "law": law, "rating_pu": rating, "p": 0.2, "q": 0.05, "v0": [0.9, 0]}
            for name, law, rating in zip(names, laws, ratings, strict=True)
        ],
        lines=[line(name, "middle") for name in names],
        events=[
            event(0.2, "set", "a", p=0.5, q=-0.1, v=1.03),
            event(0.4, "set", "town", p=1, q=0.3),
        ],
    )
    recording = simulate(tables, 0.59)
    spans = [(0, 0.2, before, 0.5), (0.2, 0.4, after, 0.5), (0.4, 0.6, after, 1 - 0.3j)]
    u, s = scipy_solution(laws, ratings, spans)
    # A droop law's voltage follows a new set-point on the next exchange, not on the same one.
    rows = np.arange(len(u)) != row_at(recording, 0.2)
    tolerance = 2e-5 if laws[0].startswith("dvoc") and len(laws) == 2 else 2e-4
    assert abs(phasors(recording) - u)[rows].max() < tolerance
    assert abs(recording["p"] + 1j * recording["q"] - s)[rows].max() < 10 * tolerance


@pytest.mark.parametrize("law", LAWS)
def test_an_extra_load_is_shared_by_rating_on_lossless_lines(law):
    ratings = np.array([1, 0.5, 2])
    tables = pair(
        defaults={"law": law, "eta": 0.01, "alpha": 0.05},
        inverters=[
            {"name": name, "rating_pu": rating, "p": p}
            for name, rating, p in zip("abc", ratings, (0.3, 0.2, 0.0), strict=True)
        ],
        lines=[
            line("a", "middle", 0, 0.2),
            line("b", "middle", 0, 0.3),
            line("c", "middle", 0, 0.25),
        ],
        events=[event(0.1, "set", "town", p=1.2)],
    )
    recording = simulate(tables, 3)
    shared = recording["p"] / (recording["v"] ** 2 if law.startswith("dvoc") else 1)
    extra = shared[-1] - shared[0]
    assert extra.sum() > 0.6
    assert extra / ratings == pytest.approx(extra.sum() / ratings.sum(), rel=1e-6)
    droop = M_P.get(law, ETA)
    fall_hz = recording["f_hz"][0] - recording["f_hz"][-1]
    assert fall_hz == pytest.approx(50 * droop * extra / ratings, rel=1e-4)


@pytest.mark.parametrize("lines", ["static", "dynamic"])
@pytest.mark.parametrize("model", ["impedance", "power"])
@pytest.mark.parametrize("law", LAWS)
def test_a_steady_start_has_no_transient(law, model, lines):
    tables = pair(
        run={"start": "steady", "lines": lines, "step_s": 0.0001},
        defaults={"law": law, "eta": 0.005, "alpha": 0.05, "r_out_pu": 0.05, "x_out_pu": 0.1},
        loads=[{"name": "town", "bus": "middle", "p": 0.9, "q": 0.2, "model": model}],
    )
    recording = simulate(tables, 0.05)
    assert recording["f_hz"][0, 0] < 49.99
    for quantity in ("v", "p", "q", "f_hz"):
        assert np.ptp(recording[quantity], axis=0).max() < 1e-6


@pytest.mark.parametrize("law", LAWS)
def test_eigenvalues_on_an_infinite_bus_are_the_closed_form(law):
    x = 0.25
    tables = pair(
        inverters=[{"name": "a", "law": law}],
        lines=[line("a", "middle", 0, x)],
        loads=[],
        sources=[{"name": "utility", "bus": "middle"}],
    )
    voltage_mode = -(1 + M_Q / x) / FILTER_S
    expected = {
        "droop": [voltage_mode, *np.roots([FILTER_S, 1, OMEGA0 * M_P["droop"] / x])],
        "vsm": [voltage_mode, *np.roots([2 * H, 1 / M_P["vsm"], OMEGA0 / x])],
    }.get(law, [-OMEGA0 * ETA / x, -OMEGA0 * (ETA / x + ALPHA)])
    jacobian = static_jacobian(find_equilibrium(grid_of(dvoc.parse_scenario(tables))), [0])
    assert np.sort_complex(np.linalg.eigvals(jacobian)) == pytest.approx(np.sort_complex(expected))


def test_clarke_turns_a_balanced_set_into_a_rotating_vector():
    angle = np.linspace(0, 7, 50)
    phases = [1.3 * np.cos(angle - k * 2 * np.pi / 3) + 0.2 for k in range(3)]
    vector, zero = dvoc.clarke(*phases)
    assert vector == pytest.approx(1.3 * np.exp(1j * angle))
    assert zero == pytest.approx(0.2)
    assert np.array(dvoc.inverse_clarke(1.3 * np.exp(1j * angle), 0.2)) == pytest.approx(
        np.array(phases)
    )


def test_clarke_loses_nothing_of_an_unbalanced_set():
    assert dvoc.inverse_clarke(*dvoc.clarke(1.0, -0.2, 0.7)) == pytest.approx((1.0, -0.2, 0.7))
