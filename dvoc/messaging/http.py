"""Pages served beside an MQTT session, to clients that may stall, vanish or talk nonsense."""

import asyncio
import logging
from contextlib import closing
from typing import Any, cast

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from dvoc.common.errors import quoted
from dvoc.messaging.service import listening
from dvoc.messaging.session import Session

PATIENCE_S = 15.0
"""How long a client has to send a whole request, or to take an answer."""
_MALFORMED = (HttpProcessingError, web.RequestPayloadError)

log = logging.getLogger(__name__)


async def serve_pages(
    what: str, app: web.Application, session: Session, host: str, port: int
) -> None:
    app.middlewares.insert(0, _attend)
    runner, loop = web.AppRunner(app, shutdown_timeout=0.1), asyncio.get_running_loop()
    await runner.setup()

    def connection() -> _Connection:
        assert runner.server
        return _Connection(runner.server, loop=loop, access_log=None)  # type: ignore[arg-type]

    try:
        with listening(what, host, port):
            server = await loop.create_server(connection, host, port, backlog=128)
        with closing(server):
            await session.run()
    finally:
        await runner.cleanup()


class _Connection(web.RequestHandler):
    """It is cut when the client keeps it waiting. aiohttp would wait for an hour, or for ever."""

    request: web.Request | None = None
    """The one that is being answered."""
    _is_unread = False
    _deadline: asyncio.TimerHandle

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        # aiohttp forgets a transport that it has closed, though that waits for the client to read.
        self._socket = cast(asyncio.Transport, transport)
        self._deadline = asyncio.get_running_loop().call_later(PATIENCE_S, self._expire)
        super().connection_made(transport)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._deadline.cancel()
        super().connection_lost(exc)

    async def start(self) -> None:
        try:
            await super().start()
        except ValueError:  # An address that the parser lets through, such as http://xn--/.
            self._socket.abort()

    def pause_writing(self) -> None:
        self._is_unread = True
        self.renew_deadline()
        super().pause_writing()

    def resume_writing(self) -> None:
        self._is_unread = False
        super().resume_writing()

    def renew_deadline(self) -> None:
        if not self._deadline.cancelled():
            self._deadline.cancel()
            self._deadline = asyncio.get_running_loop().call_later(PATIENCE_S, self._expire)

    def _expire(self) -> None:
        is_our_turn = self.request is not None and self.request.content.is_eof()
        if is_our_turn and not self._is_unread:
            self.renew_deadline()
        else:
            self._socket.abort()

    def log_exception(self, *args: Any, **kw: Any) -> None:
        """One line, and none for what a client has done to its own request."""
        error = kw.get("exc_info")
        if not isinstance(error, (ConnectionError, *_MALFORMED)):
            log.warning("could not answer an HTTP request: %s", quoted(repr(error), 200))


@web.middleware
async def _attend(request: web.Request, handler: Handler) -> web.StreamResponse:
    connection = cast(_Connection, request.protocol)
    connection.request = request
    connection.renew_deadline()
    try:
        return await handler(request)
    except _MALFORMED:
        raise web.HTTPBadRequest(text="This request cannot be read.") from None
    finally:
        connection.request = None
        connection.renew_deadline()
