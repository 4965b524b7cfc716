"""The broker that `dvoc up` brings along: amqtt, on loopback, open to anyone on this machine."""

import asyncio
import logging
import resource
import sys

from amqtt.broker import Broker
from amqtt.errors import BrokerError
from amqtt.session import Session

from dvoc.common.errors import RunError
from dvoc.messaging.service import serve
from dvoc.system.scheduling import leave_core_to_steps

MAX_GROWTH_BYTES = 256 * 2**20


class _Broker(Broker):  # type: ignore[misc]
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """amqtt would greet a new client with what is retained for everyone's subscriptions."""
        if any(session == member for member, _ in self.subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


def run_broker(grid: str, port: int) -> None:
    for name in ("amqtt", "transitions", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    leave_core_to_steps(grid)
    serve(_serve(port))


async def _serve(port: int) -> None:
    broker = _Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {}},
            "session_expiry_interval": 60,
        }
    )
    try:
        await broker.start()
    except BrokerError:
        raise RunError(f"the broker cannot listen on port {port}") from None
    # amqtt's queues have no limit. Every client copes with a broker that comes back empty.
    most = _peak_bytes() + MAX_GROWTH_BYTES
    while _peak_bytes() < most:
        await asyncio.sleep(0.25)
    raise RunError("the broker ran out of room: a client floods it, or has stopped reading")


def _peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
