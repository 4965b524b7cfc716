"""`dvoc up` as it is used: a viewer on the console's feed, and the metrics scraped each second."""

import asyncio
import json
import threading
from contextlib import contextmanager, suppress

import aiohttp
import psutil

from tests.live import Grid


@contextmanager
def watched(folder, scenario, *options):
    """From its first step. A run with a duration is waited for, and leaves its `summary`."""
    with Grid(folder, scenario, *options, "--summary", "summary.json", awaited=False) as grid:
        urls = [grid.says(rf"{name} +(\S+)")[1] for name in ("Console", "Metrics")]
        done, heard = threading.Event(), set()
        viewer = threading.Thread(target=lambda: asyncio.run(_watch(*urls, heard, done)))
        viewer.start()
        try:
            grid.says("with every inverter .*present")
            yield grid
            assert (grid.wait() if "--duration" in options else grid.stop()) == 0
        finally:
            done.set()
            viewer.join()
    grid.summary = json.loads((folder / "summary.json").read_text())
    if missing := {"console", "metrics"} - heard:
        print(f"  (the next run ended before an answer from the {' or the '.join(missing)})")


async def _watch(console_url, metrics_url, heard, done):
    async def view():
        async with session.ws_connect(f"{console_url.rstrip('/')}/feed", max_msg_size=0) as feed:
            async for _ in feed:
                heard.add("console")
                await feed.send_str("")

    async def scrape():
        async with session.get(metrics_url, raise_for_status=True) as page:
            await page.read()
        heard.add("metrics")
        await asyncio.sleep(0.9)

    async def repeat(visit):
        while not done.is_set():
            with suppress(aiohttp.ClientError, OSError):
                await visit()
            await asyncio.sleep(0.1)

    async with aiohttp.ClientSession() as session:
        await asyncio.gather(repeat(view), repeat(scrape))


def cpu_s(grid):
    """Of all its processes so far."""
    return sum(sum(one.cpu_times()[:2]) for one in (psutil.Process(grid.pid), *grid.family()))


def private_mb(client):
    """The most that an inverter has."""
    pids = [client.pid_of("inverter", name) for name in client.state()["inverters"]]
    return max(psutil.Process(pid).memory_full_info().uss for pid in pids) / 1e6
