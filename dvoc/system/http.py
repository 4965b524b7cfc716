"""Pages served beside an MQTT session."""

from aiohttp import web

from dvoc.messaging.session import Session
from dvoc.system.service import listening


async def serve_pages(
    what: str, app: web.Application, session: Session, host: str, port: int
) -> None:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        with listening(what, host, port):
            await web.TCPSite(runner, host, port).start()
        await session.run()
    finally:
        await runner.cleanup()
