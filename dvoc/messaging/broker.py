"""Where a broker is, and how to be let in."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from dvoc.common.errors import InputError

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
_PORTS = {"mqtt": 1883, "mqtts": 8883}


def secret(variable: str) -> str | None:
    """The value of an environment variable, or the content of the file that its `_FILE` names."""
    if not (path := os.environ.get(f"{variable}_FILE")):
        return os.environ.get(variable) or None
    try:
        return Path(path).read_text(encoding="utf-8-sig").strip()
    except (OSError, UnicodeError) as error:
        raise InputError(f"{variable}_FILE: cannot read {path}: {error}") from None


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None

    @classmethod
    def parse(cls, url: str, ca_file: Path | None = None) -> "Broker":
        """Read `mqtt[s]://[user[:password]@]host[:port]`. The environment fills in the rest."""
        # The URL may hold a password, so no message repeats it.
        form = "--broker: must look like mqtt://host:1883 or mqtts://user@host:8883"
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port = parts.port
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise InputError(form) from None
        if parts.scheme not in _PORTS or not parts.hostname or parts.path.strip("/"):
            raise InputError(form)
        if ca_file and parts.scheme != "mqtts":
            raise InputError("--ca-file: needs a broker whose URL starts with mqtts://")
        broker = cls(
            host=parts.hostname,
            port=port or _PORTS[parts.scheme],
            tls=parts.scheme == "mqtts",
            username=unquote(parts.username or "") or os.environ.get("DVOC_USERNAME"),
            password=unquote(parts.password or "") or secret("DVOC_PASSWORD"),
            ca_file=ca_file and ca_file.absolute(),
        )
        broker.tls_context()
        return broker

    def tls_context(self) -> ssl.SSLContext | None:
        try:
            return ssl.create_default_context(cafile=self.ca_file) if self.tls else None
        except OSError as error:
            raise InputError(f"--ca-file: cannot use {self.ca_file}: {error.strerror}") from None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        scheme = "mqtts" if self.tls else "mqtt"
        return f"{scheme}://{host}:{self.port}"
