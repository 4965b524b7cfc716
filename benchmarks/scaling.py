"""How the offline simulator's cost grows with a grid and with a run."""

import random
import time
import tracemalloc
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.cases import imported
from dvoc.analysis.preparation import Prepared, prepare, prepare_file
from dvoc.offline.simulation import simulate
from dvoc.offline.simulator import OfflineRun
from dvoc.recording.replay import ReplayFile
from dvoc.recording.writer import RecordingFile
from dvoc.scenario.events import Close, Event, Open, Set
from dvoc.scenario.files import parse_scenario, read_scenario
from dvoc.scenario.model import Scenario


def ring(inverters: int, buses: int) -> Scenario:
    """Loaded buses in a ring, with inverters evenly spaced around it."""
    spacing = buses // inverters
    tables: dict[str, Any] = {
        "name": "ring",
        "base": {"power_mva": 1, "voltage_kv": 1, "frequency_hz": 50},
        "defaults": {"eta": 0.01, "alpha": 0.02, "r_out_pu": 0.01, "x_out_pu": 0.1, "p": 0.4},
        "buses": [{"name": f"b{k}"} for k in range(buses)],
        "inverters": [{"name": f"inv{k}", "bus": f"b{k * spacing}"} for k in range(inverters)],
        "loads": [{"name": f"load{k}", "bus": f"b{k}", "p": 0.4 / spacing} for k in range(buses)],
        "lines": [
            {"from": f"b{k}", "to": f"b{(k + 1) % buses}"}
            | {"r_pu": 0.02 / spacing, "x_pu": 0.2 / spacing}
            for k in range(buses)
        ],
        "events": [{"at_s": 1, "target": "inv0", "p": 0.6}],
    }
    return parse_scenario(tables)


def soak_replay(count: int, folder: Path) -> Path:
    """Ten set-points and load steps a second on cigre-lv, with a trip every five seconds."""
    grid, chance = read_scenario("cigre-lv"), random.Random(1)
    events: list[Event] = []
    for k in range(count):
        at_s, target = k / 10, chance.choice([*grid.inverters, *grid.loads]).name
        if k % 50 == 0:
            events.append(Open(at_s=at_s, target="wind", cause="no answer"))
        elif k % 50 == 20:
            events.append(Close(at_s=at_s, target="wind"))
        else:
            events.append(Set(at_s=at_s, target=target, p=chance.uniform(0, 0.4)))
    with closing(ReplayFile(folder / f"{count}.replay.toml", grid, 0.01)) as file:
        file.write(events, count / 10)
    return file.path


def record(prepared: Prepared, duration_s: float, folder: Path) -> None:
    with closing(RecordingFile(folder / "run.csv")) as file:
        for block in OfflineRun(prepared, duration_s, None).blocks():
            file.write(block)


def peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def cpu_s(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def scaling(folder: Path, quick: bool) -> None:
    """Offline, the least CPU time, loading included"""
    rounds, duration_s, events = (1, 1, 500) if quick else (2, 10, 5000)

    def least(work: Callable[[], object]) -> float:
        return min(cpu_s(work) for _ in range(rounds))

    def alone(what: str, work: Callable[[], object]) -> None:
        print(f"  {what:46}{least(work):6.2f} s")

    def tenfold(what: str, small: Callable[[], object], large: Callable[[], object]) -> None:
        before, after = least(small), least(large)
        print(f"  {what:46}{after / before:6.1f}×  ({before:.3f} s to {after:.3f} s)")

    def run(inverters: int, buses: int) -> Callable[[], object]:
        return lambda: simulate(ring(inverters, buses), duration_s=duration_s)

    run(10, 10)()
    large, small = imported("case1354pegase", folder), imported("case118", folder)
    alone(f"case1354pegase, {duration_s} s", partial(simulate, large, duration_s=duration_s))
    alone("case1354pegase, loading only", partial(prepare_file, large))
    alone("case118, loading only", partial(prepare_file, small))
    alone("100 inverters, loading only", lambda: prepare(ring(100, 100)))
    tenfold(f"10 to 100 inverters, {duration_s} s", run(10, 10), run(100, 100))
    tenfold(f"100 to 1,000 inverters, {duration_s} s", run(100, 100), run(1000, 1000))
    tenfold(f"1,000 to 10,000 buses, {duration_s} s", run(10, 1000), run(10, 10_000))
    replays = (partial(prepare_file, soak_replay(n, folder)) for n in (events, 10 * events))
    tenfold(f"{events:,} to {10 * events:,} events, loading a replay", *replays)
    # Both must outlast a block of rows, or the longer would seem to need more memory.
    short, long = (partial(record, prepare_file("village"), s, folder) for s in (50, 500))
    tenfold("50 s to 500 s of village, recorded", short, long)
    if not quick:
        print(f"  {'the same, peak memory':46}{peak_bytes(long) / peak_bytes(short):6.1f}×")
