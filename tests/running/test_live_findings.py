"""A live run finds what the offline run finds, and tells everyone."""

import dvoc
from tests.live import Grid
from tests.offline.test_findings import FAULTS
from tests.running.grids import settled_village
from tests.support import run_dvoc, wait_for


def test_findings_reach_the_log_the_state_the_metrics_and_the_recording(tmp_path):
    scenario = FAULTS / "low-frequency.toml"
    with Grid(tmp_path, scenario, "--speed", 4, "--record", "run.csv") as grid:
        state = grid.client.state(lambda now: "synchronism" in str(now["warnings"]))
        assert {x["kind"] for x in state["findings"]} >= {"synchronism", "rating", "current_limit"}
        wait_for(lambda: "lost synchronism" in str(grid.client.read("log")), "the log")
        wait_for(lambda: 'dvoc_finding{kind="rating",unit="battery"} 1' in grid.metrics())
        assert "lost synchronism" in run_dvoc("status").stdout
        grid.client.insist(target="utility", f_hz=60)
        wait_for(lambda: 'dvoc_finding{kind="rating",unit="battery"} 0' in grid.metrics())
        assert grid.stop() == 0
    live = dvoc.read_recording(tmp_path / "run.csv").findings
    assert len(live) == 3 and live == dvoc.simulate(tmp_path / "run.replay.toml").findings


def test_strict_fails_a_live_run_only_if_it_has_a_finding(tmp_path):
    options = ["--strict", "--duration", 3, "--speed", "max"]
    done = run_dvoc("up", FAULTS / "overload.toml", *options, status=1)
    assert 'warning: "battery" ran above its rating' in done.stderr and "--strict" in done.stderr
    assert run_dvoc("up", settled_village(tmp_path), *options).stderr == ""
