"""Withdrawing a scheduled command."""

import json

import numpy as np

from tests.live import Grid
from tests.running.grids import assert_replays, settled_village
from tests.support import run_dvoc, wait_for


def test_a_scheduled_command_is_listed_and_can_be_cancelled(tmp_path):
    with Grid(tmp_path, settled_village(tmp_path), "--record", "run.csv") as grid:
        client = grid.client
        told = run_dvoc("set", "solar", "--p", 0.1, "--at", 1e4).stdout
        command_id = told.rpartition("dvoc cancel ")[2].strip()
        assert client.tell({"type": "open", "target": "pump", "at_s": 9e3})["ok"]
        unnamed, named = json.loads(run_dvoc("status", "--json").stdout)["scheduled"]
        assert named == {"id": command_id, "at_s": 1e4, "text": "set solar p=0.1"}
        assert command_id in run_dvoc("status").stdout

        assert "will not happen" in run_dvoc("cancel", command_id).stdout
        assert "no command with the id" in run_dvoc("cancel", command_id, status=1).stderr
        cancel = {"id": "once", "type": "cancel", "target": unnamed["id"]}
        assert client.ask(**cancel)["ok"] and "repeat" in client.ask(**cancel)["note"]
        wait_for(lambda: client.read("scheduled")["commands"] == [], "an empty list")
        grid.says("cancelled open pump, due at 9000 s")

        at_s = client.time_ahead(4)
        assert client.ask(id=1, type="dispatch", at_s=at_s)["ok"]
        assert client.ask(type="cancel", target=1)["ok"]
        client.state_at(at_s + 0.1)
        assert grid.stop() == 0
    assert np.ptp(assert_replays(tmp_path / "run.csv")["p"], axis=0).max() < 1e-6
