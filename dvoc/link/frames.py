"""The link's frames. docs/link.md is their specification."""

import hmac
import struct
import zlib
from typing import Annotated

from pydantic import Field

from dvoc.operation.telemetry import Payload

MAGIC = b"dv"
VERSION = 1
MAX_DATAGRAM_BYTES = 2048

HELLO, WELCOME, REFUSAL, MEASUREMENT, VOLTAGE = (MAGIC + bytes([VERSION, k]) for k in range(1, 6))

MEASUREMENT_FRAME = struct.Struct("<4sQqII5d")
"""Header, session, step, flags, cue, i (α, β), and for a start: v (α, β) and slip."""
SETPOINT_SUFFIX = struct.Struct("<3d")
"""After an external controller's measurement: p*, q* and v*."""
VOLTAGE_FRAME = struct.Struct("<4sQqII2d")
"""Header, session, step, flags, ticket, v (α, β)."""
OWN_MEASUREMENT_FRAME = struct.Struct(MEASUREMENT_FRAME.format + "4d")
"""To our own processes: with the lower and upper power limits, and the trims of p* and v*."""
OWN_VOLTAGE_FRAME = struct.Struct(VOLTAGE_FRAME.format + "d")
"""From them: with the slip, or NaN."""

# Flags are plain numbers, because an IntFlag's arithmetic would cost more than the control law.
ROLL_CALL = 1
OPEN = 2
SWITCHED = 4
MATCH = 8
BLACK = 16
UNREADY = 32

_Short = Annotated[str, Field(max_length=128)]


class Hello(Payload):
    name: _Short
    nonce: Annotated[_Short, Field(min_length=1)]
    """Chosen once by each process, so that a repeated hello is told from a rival's."""
    proof: _Short = ""
    fingerprint: _Short | None = None
    shares_memory: bool = False


class Welcome(Payload):
    nonce: str
    session: int = Field(gt=0, lt=2**64)
    run: str
    step_s: float
    frequency_hz: float
    slot_server: str | None = None
    """The Unix socket at which an inverter on the emulator's host can ask for shared memory."""
    is_pressed: bool = False
    """Steps follow so closely that an inverter there had best be compiled."""
    machine: str | None = None
    core: int | None = None
    """Where the inverter had best step, if it is on that machine."""


class Refusal(Payload):
    reason: str
    nonce: str | None = None
    retry_s: float = 0
    """The place may come free within this time."""


def proof_of(key: str | None, name: str, nonce: str) -> str:
    if key is None:
        return ""
    return hmac.new(key.encode(), f"{name} {nonce}".encode(), "sha256").hexdigest()


def seal(frame: bytes) -> bytes:
    return frame + zlib.crc32(frame).to_bytes(4, "little")


def unseal(datagram: bytes) -> bytes:
    """The frame, of any version; or nothing if this is a stray or damaged datagram."""
    frame = datagram[:-4]
    return frame if len(frame) >= 4 and frame[:2] == MAGIC and seal(frame) == datagram else b""


def is_kind(frame: bytes, header: bytes) -> bool:
    """Whatever its version: hellos and refusals are recognised across versions."""
    return frame[3:4] == header[3:]
