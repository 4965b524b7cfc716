"""Random failures under a stream of commands. It fails on a hang, a lost command or a bad replay.

python -m benchmarks.soak [--minutes 60] [--seed 1] [--transport auto]
"""

import argparse
import itertools
import os
import random
import signal
import socket
import tempfile
import threading
import time
import tomllib
import warnings
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

import dvoc
from dvoc.scenario.events import SILENCE
from tests.live import Client, Grid, start_dvoc
from tests.running.grids import inverter, largest_difference
from tests.running.relay import BadRelay
from tests.support import wait_for

UNITS = {"battery": "inverter", "solar": "inverter", "diesel": "generator"}
SERVERS = ["console", "exporter", "modbus"]
MOST_GROWTH = 1.1


class Failures:
    """Each public method is a row of docs/failures.md."""

    def __init__(self, grid, dice):
        self._grid, self._dice, self._client = grid, dice, grid.client
        self._link_port = int(grid.link.rpartition(":")[2])

    def kill_inverter(self):
        self._kill(self._pid(self._dice.choice(["battery", "solar"])))

    def kill_generator(self):
        self._kill(self._pid("diesel"))

    def kill_console_exporter_or_modbus(self):
        self._kill(self._pid(self._dice.choice(SERVERS)))

    def kill_emulator(self):
        run = self._client.state()["run"]
        self._kill(self._pid("emulator"))
        self._client.state(lambda state: state["run"] != run)

    def freeze_unit(self):
        with _frozen(self._pid(self._dice.choice([*UNITS]))):
            time.sleep(self._dice.uniform(0.1, 2))

    def kill_broker(self):
        self._kill(self._grid.broker_pid())

    def kill_dispatcher(self):
        self._kill(self._pid("dispatcher"))

    def freeze_broker_or_dispatcher(self):
        with _frozen(self._dice.choice([self._grid.broker_pid(), self._pid("dispatcher")])):
            time.sleep(self._dice.uniform(0.5, 7))

    def suspend_machine(self):
        with _frozen(-self._grid.pid):
            time.sleep(self._dice.uniform(0.5, 3))

    def move_inverter_behind_a_bad_network(self):
        name = "battery"
        with _frozen(self._pid(name)), BadRelay(self._link_port) as relay:
            self._client.state(inverter(name, connected=False))
            with self._unit(name, "--link", relay.link, "--transport", "udp"):
                self._client.state(inverter(name, connected=True))
                time.sleep(3)

    def claim_a_live_name(self):
        with self._unit(self._dice.choice([*UNITS])) as rival:
            assert rival.wait() == 1, rival.output()

    def send_garbage(self):
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            for _ in range(2000):
                udp.sendto(
                    self._dice.randbytes(self._dice.randrange(90)), ("127.0.0.1", self._link_port)
                )

    def flood_with_bad_commands(self):
        for _ in range(300):
            self._client.publish(self._dice.choice([b"{", b"[]", b'{"target": 1}', b"\xff" * 999]))
        self._client.publish(b" " * 500_000)
        self._client.publish({"type": "open", "target": "nowhere"}, retain=True)

    def _await_recovery(self):
        for name in (*UNITS, *SERVERS, "dispatcher"):
            self._pid(name)
        self._client.state(inverter("battery", connected=True))
        self._client.state(lambda now: SILENCE not in _causes(now))
        self._client.ready()

    def _unit(self, name, *options):
        broker = ["--broker", self._grid.broker_url]
        link = [] if options else ["--link", self._grid.link]
        folder = self._grid.log.parent
        return start_dvoc(folder, UNITS[name], name, "island", *broker, *link, *options)

    def _pid(self, name):
        def look():
            pid = self._client.pid_of(UNITS.get(name, name), name)
            return pid in [child.pid for child in self._grid.family()] and pid

        return wait_for(look, f"a living {name}")

    def _kill(self, pid):
        os.kill(pid, signal.SIGKILL)
        time.sleep(0.2)


def _causes(state):
    return [unit.get("cause") for unit in (state["inverters"] | state["generators"]).values()]


@contextmanager
def _frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def send_commands(client, dice, replies, done):
    """Each has a value of its own, by which it is found in the replay."""
    for number in itertools.count():
        command = {"target": dice.choice([*UNITS, "pump"]), "p": 0.05 + dice.random() / 10}
        if dice.random() < 0.01:
            client.ask_once(7, type=dice.choice(["open", "close", "close"]), target="diesel")
        replies[command["p"]] = client.ask_once(7, id=f"soak-{number}", **command)
        if dice.random() < 0.1 and (replies[command["p"]] or {}).get("ok"):
            client.ask_once(7, id=f"soak-{number}", **command)
        if done.wait(0.05):
            return


def memory_mb(grid):
    total = 0
    for process in (psutil.Process(grid.pid), *grid.family()):
        with suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total / 1e6


def soak(folder, minutes, seed, transport):
    dice = random.Random(seed)
    kinds, counts = [name for name in vars(Failures) if name[0] != "_"], Counter()
    replies, done, memory = {}, threading.Event(), []
    options = ["--record", "run.csv", "--transport", transport, "--modbus-port", 0]
    with Grid(folder, "island", *options) as grid, Client(grid.broker_port, grid.name) as operator:
        failures, start = Failures(grid, dice), time.monotonic()
        sender = threading.Thread(
            target=send_commands, args=(operator, random.Random(seed), replies, done), daemon=True
        )
        sender.start()
        while (share := (time.monotonic() - start) / (60 * minutes)) < 1:
            # A new emulator would hide the growth of an old one, so the last one lives long.
            if (kind := dice.choice(kinds)) == "kill_emulator" and share > 0.2:
                continue
            counts[kind] += 1
            getattr(failures, kind)()
            time.sleep(dice.uniform(0.7, 2))
            failures._await_recovery()
            memory.append(memory_mb(grid))
        done.set()
        sender.join()
        assert grid.stop() == 0
    print(f"{counts.total()} failures, with no hang: {dict(counts)}")
    check_commands(folder, replies)
    quarter = len(memory) // 4
    early, late = max(memory[quarter : 2 * quarter]), max(memory[-quarter:])
    print(
        f"Memory of all processes: {early:.0f} MB in the second quarter, {late:.0f} MB in the last"
    )
    assert late < MOST_GROWTH * early
    for path in sorted(folder.glob("*.csv")):
        recording, replay = (
            dvoc.read_recording(path),
            dvoc.simulate(path.with_suffix(".replay.toml")),
        )
        if len(recording.time_s) < 2:
            continue
        charge = abs(recording["battery.soc"] - replay["battery.soc"]).max()
        error = max(largest_difference(recording, replay), charge)
        print(f"{path.name}: the replay of {recording.time_s[-1]:g} s differs by {error:.1e} pu")
        assert error < 1e-6 and len(replay.time_s) == len(recording.time_s)


def check_commands(folder, replies):
    acted = {}
    for path in folder.glob("*.replay.toml"):
        for event in tomllib.loads(path.read_text()).get("events", []):
            acted.setdefault(event.get("p"), []).append(event["at_s"])
    fates = Counter()
    for p, reply in replies.items():
        is_open = (
            reply is None
            or "whether it did" in reply.get("error", "")
            or "restarted" in reply.get("error", "")
        )
        fates["unanswered" if is_open else "ok" if reply["ok"] else "refused"] += 1
        assert is_open or acted.get(p, []) == [reply.get("at_s")] * reply["ok"], (
            reply,
            acted.get(p),
        )
    print(f"Commands: {dict(fates)}. Each ok acted once, at its time; no refused one acted")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--transport", choices=["auto", "udp"], default="auto")
    warnings.simplefilter("ignore", dvoc.RunWarning)  # each death of the battery is a blackout
    with tempfile.TemporaryDirectory() as folder:
        soak(Path(folder), **vars(parser.parse_args()))
