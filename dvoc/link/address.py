"""Where the emulator's end of the link is, and the key that admits an inverter."""

import ipaddress
import socket
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

from dvoc.common.errors import InputError, quoted
from dvoc.messaging.broker import secret

DEFAULT_LINK_PORT = 9751


@dataclass(frozen=True)
class LinkAddress:
    host: str = "127.0.0.1"
    port: int = DEFAULT_LINK_PORT
    key: str | None = field(default=None, repr=False)
    shares_memory: bool = True
    """Whether processes on one host may leave UDP for shared memory."""

    @classmethod
    def parse(cls, text: str, shares_memory: bool = True) -> "LinkAddress":
        try:
            parts = urlsplit(f"//{text}")
            port = DEFAULT_LINK_PORT if parts.port is None else parts.port
            if parts.hostname and parts.hostname.encode("idna") and parts.netloc == text:
                return cls(parts.hostname, port, secret("DVOC_LINK_KEY"), shares_memory)
        except InputError:
            raise
        except ValueError:
            pass
        raise InputError(f"--link: {quoted(text)} must look like 127.0.0.1:{DEFAULT_LINK_PORT}")

    def resolve(self) -> tuple[socket.AddressFamily, Any]:
        """Look the host up afresh, IPv4 first. Raises `OSError` if it has no address now."""
        family, _, _, _, address = min(
            socket.getaddrinfo(self.host, self.port, type=socket.SOCK_DGRAM),
            key=lambda found: found[0],
        )
        return family, address

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def is_loopback(address: Any) -> bool:
    return ipaddress.ip_address(address[0]).is_loopback
