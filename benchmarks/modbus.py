"""What Modbus clients cost the grid and the server."""

import asyncio
import os
import struct
import time
from statistics import median, quantiles

import psutil

from dvoc.system.scheduling import leave_core_to_steps
from tests.live import Grid

CLIENTS, PERIOD_S, UNITS = 50, 0.1, 7
REGISTERS, ANSWER_BYTES = 125, 259


def modbus(folder, quick):
    """`island` at 1 ms, with and without 50 Modbus clients that each read 125 registers at 10 Hz"""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    with Grid(folder, "island", "--modbus-port", 0) as grid:
        port = int(grid.says(r"Modbus +\S+:(\d+)")[1])
        server = psutil.Process(grid.client.pid_of("modbus"))
        grid.client.state_after(2)
        leave_core_to_steps(grid.name)  # These clients stand for ones on other hosts.
        late, used, delays, memory = {0: [], CLIENTS: []}, {0: [], CLIENTS: []}, [], []
        # In turns, since the machine's noise drifts.
        for clients in (0, CLIENTS) * (3 if quick else 10):
            first, used_s = grid.client.state()["clock"], sum(server.cpu_times()[:2])
            began = time.monotonic()
            asyncio.run(_poll(port, clients, 3, delays))
            used[clients].append(
                (sum(server.cpu_times()[:2]) - used_s) / (time.monotonic() - began)
            )
            last = grid.client.state()["clock"]
            steps, late_steps = (last[key] - first[key] for key in ("steps", "late_steps"))
            late[clients].append(late_steps / steps)
            memory += [server.memory_info().rss / 1e6] * bool(clients)
    if cores:
        os.sched_setaffinity(0, cores)
    for clients, shares in late.items():
        print(
            f"  {clients:2} clients: {median(shares):.2%} of steps late "
            f"({min(shares):.2%} to {max(shares):.2%}); "
            f"the server uses {median(used[clients]):.1%} of a core"
        )
    worst = quantiles(delays, n=100)[-1]
    print(f"  {len(delays):,} reads: {median(delays):.1f} ms at the median, {worst:.1f} ms at 99 %")
    print(f"  the server: {memory[0]:.1f} MB after the first turn, {memory[-1]:.1f} after the last")


async def _poll(port, clients, span_s, delays):
    async def client(number):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        request = struct.pack(">HHHBBHH", 0, 0, 6, 1 + number % UNITS, 3, 40000, REGISTERS)
        for turn in range(round(span_s / PERIOD_S)):
            await asyncio.sleep(began + (turn + number / clients) * PERIOD_S - time.monotonic())
            sent = time.monotonic()
            writer.write(request)
            head = await reader.readexactly(9)
            assert head[7] == 3, f"exception {head[8]}"
            await reader.readexactly(ANSWER_BYTES - len(head))
            delays.append(1000 * (time.monotonic() - sent))
        writer.close()

    began = time.monotonic()
    await asyncio.gather(asyncio.sleep(span_s), *map(client, range(clients)))
