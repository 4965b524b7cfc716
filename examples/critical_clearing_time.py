"""The longest fault after which an inverter keeps synchronism, under each law and at each power.

    python examples/critical_clearing_time.py

One inverter feeds a stiff grid through a line, and the fault is at its terminals. All the laws
have a frequency droop of 1 % and a voltage droop of 5 %.
"""

import itertools
import math
import warnings

import dvoc

LAWS = ("dvoc", "dvoc-quadratic", "droop", "vsm")
POWERS = (0.5, 0.7, 0.9)
LONGEST_S = 2.0
SETTLING_S = 3.0

SCENARIO = dvoc.parse_scenario(
    {
        "name": "fault",
        "base": {"power_mva": 1, "voltage_kv": 0.4, "frequency_hz": 50},
        "run": {"start": "steady", "step_s": 0.0005},
        "defaults": {"eta": 0.01, "alpha": 0.2, "m_p": 0.01, "m_q": 0.05, "inertia_s": 2},
        "buses": [{"name": "far"}],
        "inverters": [{"name": "unit", "p": 0.5, "x_out_pu": 0.15}],
        "lines": [{"from": "unit", "to": "far", "r_pu": 0, "x_pu": 0.35}],
        "sources": [{"name": "grid", "bus": "far"}],
        "events": [{"at_s": 0.1, "type": "fault", "target": "unit", "r_pu": 0, "duration_s": 0.1}],
    }
)


def keeps_synchronism(scenario, fault_s):
    faulted = dvoc.vary(scenario, {"events[0].duration_s": fault_s})
    with warnings.catch_warnings(action="ignore", category=dvoc.RunWarning):
        run = dvoc.simulate(faulted, duration_s=scenario.events[0].at_s + fault_s + SETTLING_S)
    return all(finding.kind != "synchronism" for finding in run.findings)


def critical_clearing_time(scenario):
    """By bisection, to one step. Infinite if it rides through the longest fault."""
    if keeps_synchronism(scenario, LONGEST_S):
        return math.inf
    step_s = scenario.run.step_s
    kept, lost = 0, round(LONGEST_S / step_s)
    while lost - kept > 1:
        middle = (kept + lost) // 2
        if keeps_synchronism(scenario, middle * step_s):
            kept = middle
        else:
            lost = middle
    return kept * step_s


if __name__ == "__main__":
    cases = list(itertools.product(LAWS, POWERS))
    found = dvoc.sweep(critical_clearing_time, SCENARIO, ("unit.law", "unit.p"), cases)
    texts = [f"{x:.3f} s" if x < math.inf else f"> {LONGEST_S:g} s" for x in found]
    cells = dict(zip(cases, texts, strict=True))
    print(f"{'law':14}", *(f"{f'p = {p}':>9}" for p in POWERS))
    for law in LAWS:
        print(f"{law:14}", *(f"{cells[law, p]:>9}" for p in POWERS))
