"""Builds and runs floor.c and udp_floor.c."""

import re
import resource
import subprocess
from pathlib import Path


class Floor:
    def __init__(self, folder):
        self._program, self._udp_program = folder / "floor", folder / "udp_floor"
        for program in self._program, self._udp_program:
            source = Path(__file__).with_name(f"{program.name}.c")
            subprocess.run(["cc", "-O2", source, "-lm", "-o", program], check=True)

    def over_udp(self, count, steps):
        """Microseconds a step."""
        return _figures(self._udp_program, count, steps)["us/step"]

    def unpaced(self, count, steps):
        """Microseconds a step."""
        return _figures(self._program, count, steps)["us/step"]

    def paced(self, count, step_s, duration_s):
        """The share of steps that were late, and the cores used."""
        before = _children_cpu_s()
        figures = _figures(self._program, count, round(duration_s / step_s), 1e6 * step_s)
        wall_s = duration_s * figures["us/step"] / (1e6 * step_s)
        return figures["late"], (_children_cpu_s() - before) / wall_s


def _figures(*command):
    output = subprocess.check_output(list(map(str, command)), text=True)
    return {unit: float(value) for value, unit in re.findall(r"([\d.]+) ([a-z/]+)[,\n]", output)}


def _children_cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
