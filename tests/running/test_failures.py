"""The promises in docs/failures.md, one by one."""

import json
import os
import resource
import signal
import socket
import struct
import zlib
from contextlib import ExitStack

import numpy as np
import pytest

import dvoc
from dvoc.operation.orders import COMMAND_LIFE_S
from tests.live import Grid, Mosquitto, hold_for, start_dvoc
from tests.offline.grids import builtin
from tests.running.grids import (
    assert_replays,
    inverter,
    largest_difference,
    on_both_links,
    saved,
    settled_village,
)
from tests.running.relay import BadRelay
from tests.support import free_port, run_dvoc, wait_for


def setpoint(state, name, key="p"):
    return state["inverters"][name]["setpoint"][key]


@on_both_links
def test_an_inverter_that_is_frozen_or_killed_is_tripped_and_comes_back(tmp_path, transport):
    options = ["--record", "run.csv", "--record-every", 0.001, "--transport", transport]
    with Grid(tmp_path, settled_village(tmp_path), *options) as grid:
        client = grid.client
        before, solar = client.state()["inverters"], client.pid_of("inverter", "solar")
        os.kill(solar, signal.SIGSTOP)
        client.state(inverter("solar", connected=False, cause="no answer on the link"))
        without = client.state_after(0.5)["inverters"]
        assert all(without[name]["p"] > before[name]["p"] + 0.02 for name in ("battery", "roof"))
        grid.says("solar tripped: no answer on the link")
        assert "solar tripped: no answer" in run_dvoc("status").stdout
        wait_for(lambda: 'cause="no answer on the link",inverter="solar"' in grid.metrics())
        assert "its process is away" in client.ask(type="close", target="solar")["error"]
        assert client.ask(target="solar", p=0.2)["ok"]
        assert client.ask(target="solar", q=0.01)["ok"]
        os.kill(solar, signal.SIGCONT)
        client.state(inverter("solar", connected=True, cause=None))

        expected_hz = client.ask(target="solar", p=0.35)["frequency_hz"]
        os.kill(solar, signal.SIGKILL)
        client.pid_of("inverter", "solar", other_than=solar)
        grid.says(r"(?s)solar is back.*solar is back")
        assert client.state_after(1.5)["inverters"]["solar"]["f_hz"] == pytest.approx(
            expected_hz, abs=2e-4
        )
        assert grid.stop() == 0
    recording = assert_replays(tmp_path / "run.csv")
    closings = np.flatnonzero(np.diff((recording["solar.v"] > 0).astype(int)) > 0) + 1
    assert len(closings) == 2
    for row in closings:
        assert recording["solar.i"][row] < 1e-9
        assert recording["solar.i"][row : row + 200].max() < 0.5


def test_an_inverter_told_to_open_while_away_stays_open(tmp_path):
    with Grid(tmp_path, settled_village(tmp_path)) as grid:
        client, roof = grid.client, grid.client.pid_of("inverter", "roof")
        os.kill(roof, signal.SIGSTOP)
        client.state(inverter("roof", connected=False))
        assert client.ask(type="open", target="roof")["ok"]
        wait_for(lambda: "without roof" in client.read("status/emulator/emulator")["detail"])
        os.kill(roof, signal.SIGCONT)
        wait_for(lambda: client.read("status/emulator/emulator")["detail"] == "running")
        assert not client.state_after(0.1)["inverters"]["roof"]["connected"]
        assert client.ask(type="close", target="roof")["ok"]


@on_both_links
def test_the_grid_steps_on_through_its_events_without_a_broker(tmp_path, transport):
    recording = tmp_path / "run.csv"
    with Mosquitto(tmp_path) as broker:
        options = ["--broker", broker.url, "--record", recording, "--transport", transport]
        with Grid(tmp_path, settled_village(tmp_path), *options) as grid:
            client = grid.client
            assert client.ask(target="battery", p=0.5)["ok"]
            at_s = client.time_ahead(3)
            assert client.ask(target="solar", p=0.1, at_s=at_s)["at_s"] == at_s
            assert client.ask(type="open", target="pump", at_s=at_s)["ok"]
            broker.stop()
            grid.says(f"{at_s:g} s: open pump")
            client.latest.clear()
            broker.start()
            client.insist(target="roof", p=0.05)
            state = client.state()
            assert [setpoint(state, name) for name in state["inverters"]] == [0.5, 0.1, 0.05]
            assert wait_for(lambda: client.read("setpoint/solar"))["p"] == 0.1
            client.pid_of("inverter", "battery")
            assert grid.stop() == 0
            assert "tripped" not in grid.output()
    assert_replays(recording)


def test_whatever_dies_is_restarted_and_no_setpoint_is_lost(tmp_path):
    jump = {"at_s": 0.1, "target": "battery", "p": 0.3}
    with Grid(tmp_path, settled_village(tmp_path, jump), "--record", "run.csv") as grid:
        client = grid.client
        client.state_after(0.2)
        assert client.ask(id="once", target="battery", p=0.6)["ok"]
        assert client.ask(target="battery", p=0.5)["ok"]

        old = {"id": "old", "target": "battery", "p": 0.1, "dry_run": True}
        assert client.tell(old, "old", retain=True)["ok"]
        dispatcher = client.pid_of("dispatcher")
        os.kill(dispatcher, signal.SIGKILL)
        assert "left retained" in client.reply_to("old")["error"]
        assert "repeat" in client.insist(id="once", target="battery", p=0.6)["note"]

        os.kill(client.pid_of("exporter"), signal.SIGKILL)
        os.kill(grid.broker_pid(), signal.SIGKILL)
        grid.says("the broker died")
        client.insist(target="roof", p=0.05)
        os.kill(client.pid_of("inverter", "battery"), signal.SIGKILL)
        grid.says("battery is back")
        assert setpoint(client.state_after(0.3), "battery") == 0.5
        wait_for(lambda: 'setpoint_pu{inverter="battery"} 0.5' in grid.metrics(), "the exporter")
        assert grid.stop() == 0
    assert_replays(tmp_path / "run.csv")


@on_both_links
def test_a_restarted_emulator_begins_a_clean_run_and_keeps_the_old_recording(tmp_path, transport):
    scenario = settled_village(tmp_path)
    with Grid(tmp_path, scenario, "--record", "run.csv", "--transport", transport) as grid:
        client = grid.client
        assert client.ask(target="battery", p=0.7)["ok"]
        assert client.ask(type="open", target="tie")["ok"]
        old = client.state_after(0.2)
        os.kill(client.pid_of("emulator"), signal.SIGKILL)
        client.state(lambda state: state["run"] != old["run"] and state["time_s"] > 0.5)
        assert grid.stop() == 0
    assert assert_replays(tmp_path / "run.csv").time_s[-1] >= old["time_s"] - 0.01
    second = dvoc.read_recording(tmp_path / "run.2.csv")
    assert largest_difference(second, dvoc.simulate(scenario)) < 1e-8


def test_a_bad_network_leaves_the_trajectory_as_it_is(tmp_path):
    events = [
        {"at_s": 0.2, "target": "solar", "p": 0.1},
        {"at_s": 0.4, "type": "open", "target": "roof"},
        {"at_s": 0.6, "type": "close", "target": "roof"},
    ]
    scenario = settled_village(tmp_path, *events, timeout_s=5)
    port = free_port(socket.SOCK_DGRAM)
    with ExitStack() as stack:
        broker, relay = map(stack.enter_context, (Mosquitto(tmp_path), BadRelay(port)))

        def start(*arguments):
            return stack.enter_context(start_dvoc(tmp_path, *arguments, "--broker", broker.url))

        start("dispatcher", scenario)
        for name in ("battery", "solar", "roof"):
            start("inverter", name, scenario, "--link", relay.link, "--transport", "udp")
        options = ["--duration", 1, "--speed", "max", "--record", "run.csv"]
        assert start("emulator", scenario, "--link", f"127.0.0.1:{port}", *options).wait() == 0
    assert len(relay.counts) == 6 and min(relay.counts.values()) > 50
    recording = dvoc.read_recording(tmp_path / "run.csv")
    assert largest_difference(recording, dvoc.simulate(scenario, duration_s=1)) < 1e-8


def test_an_impostor_is_refused_with_the_reason(tmp_path):
    environment = os.environ | {"DVOC_LINK_KEY": "right"}
    with Grid(tmp_path, "village", env=environment) as grid:
        other = saved(tmp_path, builtin("village") | {"events": []})
        for arguments, key, reason in [
            (["inverter", "roof", "village"], "right", "already running"),
            (["inverter", "roof", "village"], "wrong", "wrong link key"),
            (["inverter", "roof", other], "right", "scenario differs"),
            (["dispatcher", other], "right", "scenario differs"),
        ]:
            done = run_dvoc(*arguments, status=1, env=os.environ | {"DVOC_LINK_KEY": key})
            assert reason in done.stderr
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.settimeout(60)
            hello = b"dv\x02\x01 from the future"
            address = ("127.0.0.1", int(grid.link.rpartition(":")[2]))
            udp.sendto(hello + struct.pack("<I", zlib.crc32(hello)), address)
            assert "link version 2" in json.loads(udp.recv(2048)[4:-4])["reason"]
        assert grid.client.insist(target="roof", p=0.05)
        assert "tripped" not in grid.output()


@pytest.mark.parametrize("frozen", ["dispatcher", "broker", "emulator"])
def test_a_command_that_timed_out_does_not_act_later(tmp_path, frozen):
    with Grid(tmp_path, settled_village(tmp_path)) as grid:
        client = grid.client
        pid = grid.broker_pid() if frozen == "broker" else client.pid_of(frozen)
        os.kill(pid, signal.SIGSTOP)
        client.publish({"id": "late", "type": "open", "target": "pump"})
        hold_for(COMMAND_LIFE_S + 1)
        os.kill(pid, signal.SIGCONT)
        assert not client.reply_to("late")["ok"]
        client.insist(target="roof", p=0.05)
        assert client.state()["loads"]["pump"]["connected"]


@on_both_links
def test_a_suspended_machine_slips_the_clock_and_trips_no_one(tmp_path, transport):
    with Grid(tmp_path, settled_village(tmp_path), "--transport", transport) as grid:
        before = grid.client.state()["clock"]
        os.killpg(grid.pid, signal.SIGSTOP)
        hold_for(2)
        os.killpg(grid.pid, signal.SIGCONT)
        state = grid.client.state(
            lambda state: state["clock"]["slipped_s"] > before["slipped_s"] + 1.5
        )
        assert state["clock"]["slips"] > before["slips"] and "--speed" in state["warnings"][-1]
        grid.client.insist(target="roof", p=0.05)
        assert "the clock slipped" in grid.output() and "tripped" not in grid.output()


def test_a_full_disk_ends_the_recording_and_not_the_run(tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    with Grid(tmp_path, "village", "--record", "run.csv", preexec_fn=limit_files) as grid:
        state = grid.client.state(lambda state: "cannot write" in "".join(state["warnings"]))
        assert grid.client.state_after(0.2)["time_s"] > state["time_s"]
        assert grid.stop() == 1
        assert "error: run.csv: cannot write" in grid.output()
    assert assert_replays(tmp_path / "run.csv").warnings == ()
    run_dvoc("plot", tmp_path / "run.csv")
