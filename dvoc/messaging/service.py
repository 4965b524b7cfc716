"""The life of a process: run until told to stop."""

import asyncio
import errno
import os
import signal
import threading
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import uvloop
from aiomqtt import MqttError

from dvoc.common.errors import RunError

Result = TypeVar("Result")


def serve(*work: Coroutine[Any, Any, object]) -> None:
    """Run coroutines together until one ends or fails, or until SIGINT or SIGTERM."""

    async def main() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        loop.set_exception_handler(report_unless_disconnection)
        loop.set_default_executor(_Unawaited())
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) != signal.SIG_IGN:
                loop.add_signal_handler(number, stop.set)
        await race(stop.wait(), *work)

    uvloop.run(main())


def report_unless_disconnection(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """aiomqtt leaves callbacks, futures and a task behind on a connection that ends early."""
    error = context.get("exception")
    is_closed = isinstance(error, MqttError) or getattr(error, "errno", None) == errno.EBADF
    if not is_closed and "Client._misc_loop" not in repr(context.get("task")):
        loop.default_exception_handler(context)


def add_writer(descriptor: int, write: Callable[[], object]) -> None:
    """Safe on a connection that was reset.

    uvloop then calls a descriptor's reader once, and closes its handle. That refuses a new writer
    until it has been removed.
    """
    loop = asyncio.get_running_loop()
    loop.remove_writer(descriptor)
    loop.add_writer(descriptor, write)


async def readable(descriptor: int) -> None:
    """A reader that stayed would not be called for all that came before a reset."""
    loop, is_ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(descriptor, is_ready.set)
    try:
        await is_ready.wait()
    finally:
        loop.remove_reader(descriptor)


@contextmanager
def listening(what: str, host: str, port: int) -> Iterator[None]:
    """Say why a server that is started inside cannot have its address."""
    try:
        yield
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "no such address"
        raise RunError(f"cannot serve {what} on {host}:{port}: {cause}") from None


async def race(*work: Coroutine[Any, Any, object]) -> None:
    """When the first coroutine ends, cancel the others, and raise what it raised."""
    tasks = [asyncio.create_task(coroutine) for coroutine in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()


async def in_thread(work: Callable[[], Result]) -> Result:
    return await asyncio.wrap_future(_Unawaited().submit(work))


class _Unawaited(ThreadPoolExecutor):
    """Threads that do not keep the process alive: looking up a lost broker can take 10 s."""

    def submit(self, work: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        future: Future[Result] = Future()
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                future.set_result(work(*args, **kwargs))
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return future
