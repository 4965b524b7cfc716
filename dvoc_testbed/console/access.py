"""Who may use the console: its own page, under its own name, with the token if there is one."""

import hmac
import ipaddress
import os
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from dvoc.common.errors import InputError, quoted
from dvoc.messaging.broker import secret

SHORTEST_TOKEN = 16
_SIGN_IN_PAGE = Path(__file__).with_name("static") / "sign-in.html"
_NEEDED_TO_SIGN_IN = ("/theme.css", "/icon.svg")
_REMEMBER_S = 30 * 24 * 3600


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _is_loopback(name: str) -> bool:
    address = _address(name)
    return address.is_loopback if address else name == "localhost"


def _same(given: str, expected: str) -> bool:
    return hmac.compare_digest(ascii(given), ascii(expected))


async def _form(request: web.Request) -> Mapping[str, object]:
    try:
        return await request.post()
    except (ValueError, LookupError, AssertionError, RuntimeError):
        raise web.HTTPBadRequest(text="This form cannot be read.") from None


@dataclass(frozen=True)
class Access:
    token: str | None = field(repr=False)
    names: frozenset[str]
    """What the console may be called besides loopback. If there are any, addresses also do."""

    @classmethod
    def from_environment(cls, host: str) -> Self:
        token = secret("DVOC_CONSOLE_TOKEN")
        names = set(os.environ.get("DVOC_CONSOLE_HOSTS", "").replace(",", " ").split())
        if not _is_loopback(host.lower()):
            names |= {host, socket.gethostname()}
        if names and not token:
            raise InputError(
                "a console that other machines can reach needs a token: "
                "set DVOC_CONSOLE_TOKEN or DVOC_CONSOLE_TOKEN_FILE"
            )
        if token and len(token) < SHORTEST_TOKEN:
            raise InputError(f"DVOC_CONSOLE_TOKEN: must have at least {SHORTEST_TOKEN} characters")
        return cls(token, frozenset(name.lower() for name in names))

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "").lower()
        if not self._answers_to(host):
            raise web.HTTPForbidden(
                text=f"This console does not answer to {quoted(host)}. "
                "Use its address, or add the name to DVOC_CONSOLE_HOSTS."
            )
        # Browsers name the origin of every socket and every POST. Other programs need not.
        origin = request.headers.get("Origin")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise web.HTTPForbidden(text="This console takes requests from its own page only.")
        if self.token is None or request.path in _NEEDED_TO_SIGN_IN:
            return await handler(request)
        if request.path == "/":
            form = await _form(request) if request.method == "POST" else request.query
            if "token" in form:
                return self._sign_in(str(form["token"]).strip())
        name, value = self._cookie()
        if not _same(request.cookies.get(name, ""), value):
            return _ask_for_token("")
        return await handler(request)

    def _answers_to(self, host: str) -> bool:
        """Another site can point a name of its own at this machine, but not an address."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        return _is_loopback(name) or name in self.names or bool(self.names and _address(name))

    def _cookie(self) -> tuple[str, str]:
        """Cookies ignore ports, so consoles with different tokens use different names."""
        digest = hmac.digest(ascii(self.token).encode(), b"dvoc console", "sha256").hex()
        return f"dvoc-{digest[:8]}", digest[8:]

    def _sign_in(self, token: str) -> web.Response:
        if not _same(token, self.token or ""):
            return _ask_for_token("That is not this console's token.")
        response = web.Response(status=303, headers={"Location": "./"})
        response.set_cookie(*self._cookie(), max_age=_REMEMBER_S, httponly=True, samesite="Lax")
        return response


def _ask_for_token(complaint: str) -> web.Response:
    page = _SIGN_IN_PAGE.read_text(encoding="utf-8").replace("{complaint}", complaint)
    return web.Response(status=401, text=page, content_type="text/html")
