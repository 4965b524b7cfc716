"""Pages served beside an MQTT session."""

import os

from aiohttp import web

from dvoc.common.errors import RunError
from dvoc.messaging.session import Session


async def serve_pages(
    what: str, app: web.Application, session: Session, host: str, port: int
) -> None:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else "no such address"
            raise RunError(f"cannot serve {what} on {host}:{port}: {cause}") from None
        await session.run()
    finally:
        await runner.cleanup()
