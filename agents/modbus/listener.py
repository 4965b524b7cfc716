"""Clients' connections: so many at most, and each with one request in hand at a time.

pymodbus's server starts a task for every request that arrives and keeps every connection, so its
memory is its clients' to choose.
"""

import asyncio
from collections import OrderedDict
from contextlib import suppress

from agents.modbus.frames import HEADER_BYTES, Header, Registers, respond

MOST_CONNECTIONS = 128
_FRAME_WITHIN_S = 5.0
_BUFFER_BYTES = 4096


class Listener:
    def __init__(self, registers: Registers) -> None:
        self._registers = registers
        self._clients: OrderedDict[asyncio.StreamWriter, asyncio.Task[None]] = OrderedDict()
        """The one that has been silent for longest comes first."""

    async def listen(self, host: str, port: int) -> asyncio.Server:
        return await asyncio.start_server(self._admit, host, port, limit=_BUFFER_BYTES)

    def _admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= MOST_CONNECTIONS:
            self._clients.popitem(last=False)[0].transport.abort()
        self._clients[writer] = asyncio.create_task(self._converse(reader, writer))

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError, asyncio.IncompleteReadError):
                while (request := await _request(reader)) and not writer.is_closing():
                    self._clients.move_to_end(writer)
                    response = await respond(*request, self._registers)
                    if writer.is_closing():
                        break
                    writer.write(response)
                    await writer.drain()
                    # Neither call above waits while there are requests in the buffer.
                    await asyncio.sleep(0)
        finally:
            self._clients.pop(writer, None)
            writer.transport.abort()


async def _request(reader: asyncio.StreamReader) -> tuple[Header, bytes] | None:
    """A client may be silent between frames for as long as it likes, but not within one."""
    first = await reader.readexactly(1)
    async with asyncio.timeout(_FRAME_WITHIN_S):
        header = Header.parse(first + await reader.readexactly(HEADER_BYTES - 1))
        return header and (header, await reader.readexactly(header.pdu_bytes))
