"""An end of the link as compiled code has it, on shared memory or on UDP alike."""

import ctypes
import socket
import struct
import sys
from typing import Any

from dvoc.compiler.jit import inlined
from dvoc.compiler.layout import Struct, Uint32, laid_out
from dvoc.compiler.machine import crc32, sendto, view
from dvoc.link.frames import CHECKSUM_BYTES, MAX_DATAGRAM_BYTES
from dvoc.link.signals import post
from dvoc.link.slot import Slot

SOCKADDR_BYTES = 28
_IPV4, _IPV6 = struct.Struct("!2sH4s8x"), struct.Struct("!2sHI16s4s")


@laid_out
class End(Struct):
    outgoing: int
    incoming: int
    """The addresses of its frames."""
    descriptor: int
    """Of the slot's bell, or of the UDP socket."""
    is_strict: int
    peer: int
    """The address of the other side's `sockaddr`; 0 on shared memory."""
    peer_bytes: int

    def use_slot(self, slot: Slot) -> None:
        self.outgoing, self.incoming, self.descriptor = (
            slot.outgoing,
            slot.incoming,
            slot.bell.fileno(),
        )
        self.is_strict, self.peer = int(slot.is_strict), 0

    def use_udp(self, udp: socket.socket, peer: Any) -> None:
        sockaddr = _sockaddr_of(peer)
        self._buffers = [
            ctypes.create_string_buffer(content)
            for content in (MAX_DATAGRAM_BYTES, MAX_DATAGRAM_BYTES, sockaddr)
        ]
        self.outgoing, self.incoming, self.peer = map(ctypes.addressof, self._buffers)
        self.descriptor, self.peer_bytes = udp.fileno(), len(sockaddr)


@laid_out
class _Checksum(Struct):
    value: Uint32


@inlined
def send_frame(end: End, size: int) -> None:
    """It never waits, and a datagram may be lost."""
    if end.peer:
        view(_Checksum, end.outgoing + size).value = crc32(end.outgoing, size)
        sendto(end.descriptor, end.outgoing, size + CHECKSUM_BYTES, 0, end.peer, end.peer_bytes)
    else:
        post(end.outgoing, end.descriptor, end.is_strict != 0)


@inlined
def is_sealed(frame: int, size: int) -> bool:
    return bool(view(_Checksum, frame + size).value == crc32(frame, size))


def address_in(sockaddr: bytes) -> Any:
    """As Python's sockets take it."""
    if len(sockaddr) == _IPV4.size:
        _, port, host = _IPV4.unpack(sockaddr)
        return socket.inet_ntop(socket.AF_INET, host), port
    _, port, flow, host, scope = _IPV6.unpack(sockaddr)
    return socket.inet_ntop(socket.AF_INET6, host), port, flow, int.from_bytes(scope, sys.byteorder)


def _sockaddr_of(address: Any) -> bytes:
    host, port, *ipv6 = address
    family, layout = (socket.AF_INET6, _IPV6) if ipv6 else (socket.AF_INET, _IPV4)
    # On macOS and the BSDs, the family shares its two bytes with the length.
    head = struct.pack("H", family) if sys.platform == "linux" else bytes([layout.size, family])
    packed = socket.inet_pton(family, host.partition("%")[0])
    if not ipv6:
        return layout.pack(head, port, packed)
    flow, scope = ipv6
    return layout.pack(head, port, flow, packed, scope.to_bytes(4, sys.byteorder))
