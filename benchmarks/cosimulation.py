"""The unpaced ring on general co-simulation frameworks."""

from functools import partial
from statistics import median

from benchmarks import ring
from benchmarks.figures import ratio, spread
from benchmarks.unpaced import STEPS, assert_ends_as_offline, on_testbed


def cosimulation(folder, quick):
    """A step of a ring at full speed, against HELICS and mosaik"""
    from benchmarks.peers import on_helics, on_mosaik

    peers = {
        "HELICS, zmq": partial(on_helics.run, core="zmq"),
        "HELICS, tcp": partial(on_helics.run, core="tcp"),
        "mosaik, cache": partial(on_mosaik.run, cache=True),
        "mosaik, no cache": partial(on_mosaik.run, cache=False),
    }
    for count in (3,) if quick else (3, 30):
        times = {name: [] for name in ("testbed", "testbed, UDP", *peers)}
        for _ in range(1 if quick else 3):
            times["testbed"].append(on_testbed(folder, count, STEPS[count], "auto"))
            times["testbed, UDP"].append(on_testbed(folder, count, STEPS[count] // 10, "udp"))
            for name, run in peers.items():
                times[name].append(_on_peer(run, count, (900 if quick else 6000) // count))
        print(f"  {count} inverters")
        for name, each in times.items():
            against = ratio(median(each), median(times["testbed"]))
            print(f"    {name:17}{against:>9}  {spread(each, 'µs')}")


def _on_peer(run, count, steps):
    seconds, v = run(count, steps)
    assert_ends_as_offline(ring.powers(v), steps)
    return 1e6 * seconds / steps
