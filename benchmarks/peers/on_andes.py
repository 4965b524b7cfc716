"""Kundur's two-area system in ANDES, and the same as a scenario. A line trips at 2 s."""

import logging
import sys

import andes
import numpy as np

CASE = "kundur/kundur_sexs.xlsx"
MACHINE_KEYS = {
    "damping": "D",
    "r_a_pu": "ra",
    "x_l_pu": "xl",
    "x_d_pu": "xd",
    "x_q_pu": "xq",
    "x_d1_pu": "xd1",
    "x_q1_pu": "xq1",
    "x_2_pu": "xd2",
    "t_d1_s": "Td10",
    "t_q1_s": "Tq10",
    "t_d2_s": "Td20",
    "t_q2_s": "Tq20",
}
GOVERNOR_KEYS = {"droop": "R", "t1_s": "T1", "t2_s": "T2", "t3_s": "T3"}
GOVERNOR_KEYS |= {"p_min_pu": "VMIN", "p_max_pu": "VMAX"}
EXCITER_KEYS = {"gain": "K", "t_b_s": "TB", "t_e_s": "TE", "e_min_pu": "EMIN", "e_max_pu": "EMAX"}


def load(folder):
    """With its power flow solved. Code for only the models in use is generated into `folder`."""
    logging.getLogger("andes").setLevel(logging.ERROR)
    code = folder / "pycode"
    options = {"default_config": True, "no_output": True, "pycode_path": str(code)}
    system = andes.System(andes.get_case(CASE), no_undill=True, **options)
    andes.io.parse(system)
    if not code.exists():
        used = [name for name, model in system.models.items() if model.n]
        system.prepare(quick=True, models=used, nomp=True)
        # ANDES has just failed to import the other models' code, and left the package half loaded.
        for name in [name for name in sys.modules if name.partition(".")[0] == "pycode"]:
            del sys.modules[name]
        (code / "__init__.py").write_text(f"from . import {', '.join(used)}\n")
    system.undill(autogen_stale=False)
    system.setup()
    system.PFlow.config.tol = 1e-12
    assert system.PFlow.run()
    return system


def run(system, duration_s, **config):
    """The times, and each machine's frequency, active power and terminal voltage."""
    system.TDS.config.update({"tf": duration_s, "no_tqdm": 1, **config})
    assert system.TDS.run()
    machines, series = system.GENROU, system.dae.ts
    f_hz = system.config.freq * series.x[:, machines.omega.a]
    return series.t, {"f_hz": f_hz, "p": series.y[:, machines.Pe.a], "v": series.y[:, machines.v.a]}


def tables(system, step_s):
    """ANDES turns each load into the impedance that takes its power in the power flow."""
    v = dict(zip(system.Bus.idx.v, system.Bus.v.v.tolist(), strict=True))
    flows = {
        idx: {"p": p, "q": q}
        for model in (system.Slack, system.PV)
        for idx, p, q in zip(model.idx.v, model.p.v.tolist(), model.q.v.tolist(), strict=True)
    }
    machines = zip(*map(_rows, (system.GENROU, system.TGOV1, system.SEXS)), strict=True)
    return {
        "name": "kundur",
        "base": {"power_mva": system.config.mva, "voltage_kv": 230, "frequency_hz": 60},
        "run": {"start": "steady", "step_s": step_s},
        "buses": [{"name": f"bus{idx}"} for idx in v],
        "generators": [
            {"name": f"g{x['idx']}", "bus": f"bus{x['bus']}", "v": v[x["bus"]], **flows[x["gen"]]}
            | {"rating_pu": x["Sn"] / system.config.mva, "inertia_s": x["M"] / 2}
            | _keys(x, MACHINE_KEYS)
            | {"governor": _keys(governor, GOVERNOR_KEYS)}
            | {"exciter": _keys(sexs, EXCITER_KEYS) | {"t_a_s": sexs["TATB"] * sexs["TB"]}}
            for x, governor, sexs in machines
        ],
        "lines": [
            {"name": x["idx"].lower(), "from": f"bus{x['bus1']}", "to": f"bus{x['bus2']}"}
            | {"r_pu": x["r"], "x_pu": x["x"], "b_pu": x["b"]}
            for x in _rows(system.Line)
        ],
        "loads": [
            {"name": x["idx"].lower(), "bus": f"bus{x['bus']}"}
            | {"p": x["p0"] / v[x["bus"]] ** 2, "q": x["q0"] / v[x["bus"]] ** 2}
            for x in _rows(system.PQ)
        ],
        "events": [
            {"at_s": x["t"], "type": "open", "target": x["dev"].lower()}
            for x in _rows(system.Toggle)
        ],
    }


def difference(run, finer, key):
    """The largest between two runs, away from the trip, where power and voltage jump."""
    (times, values), (fine_times, fine_values) = run, finer
    kept = abs(times - 2) > 0.02
    return max(
        abs(column - np.interp(times, fine_times, fine))[kept].max()
        for column, fine in zip(values[key].T, fine_values[key].T, strict=True)
    )


def _rows(model):
    """As the case has them, so a machine's are on its own rating."""
    return model.as_df(vin=True).to_dict("records")


def _keys(row, names):
    return {ours: row[theirs] for ours, theirs in names.items()}
