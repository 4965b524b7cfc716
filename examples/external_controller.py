"""A controller of your own on the link, in the standard library alone.

    dvoc up examples/external.toml
    python examples/external_controller.py mine

It runs dVOC with Euler's method. Put your own law in `next_voltage`. docs/link.md has the frames.
"""

import argparse
import cmath
import contextlib
import hmac
import json
import math
import os
import secrets
import socket
import struct
import sys
import zlib

HELLO, WELCOME, REFUSAL, MEASUREMENT, VOLTAGE = (b"dv\x01" + bytes([k]) for k in range(1, 6))
ROLL_CALL, OPEN, MATCH, BLACK = 1, 2, 8, 16

ETA, ALPHA, KAPPA = 0.0015, 0.01, math.atan(10)


def next_voltage(v, i, p_set, q_set, v_set, step_rad):
    """`v` and `i` are stationary αβ samples, and `step_rad` is ω0 times the step."""
    current_error = complex(p_set, -q_set) / v_set**2 * v - i
    rate = cmath.rect(ETA, KAPPA) * current_error + ALPHA * (1 - abs(v) / v_set) * v
    return (v + step_rad * rate) * cmath.rect(1, step_rad)


def checksum(frame):
    return struct.pack("<I", zlib.crc32(frame))


def main():
    parser = argparse.ArgumentParser(description="An external controller for dvoc-testbed.")
    parser.add_argument("name", help="an inverter with `external = true`")
    parser.add_argument("link", nargs="?", default="127.0.0.1:9751", help="the emulator's address")
    arguments = parser.parse_args()
    host, _, port = arguments.link.rpartition(":")

    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.connect((host, int(port)))
    udp.settimeout(0.2)
    key, nonce = os.environ.get("DVOC_LINK_KEY", ""), secrets.token_hex(8)
    proof = hmac.new(key.encode(), f"{arguments.name} {nonce}".encode(), "sha256").hexdigest()
    hello = HELLO + json.dumps({"name": arguments.name, "nonce": nonce, "proof": proof}).encode()

    session, last_step, step_rad, v = None, -1, 0.0, 0j
    outgoing = hello
    while True:
        try:
            if outgoing:
                udp.send(outgoing + checksum(outgoing))
            datagram = udp.recv(2048)
        except OSError as error:  # After silence, say hello again; after a bounce, wait first.
            outgoing = hello if isinstance(error, TimeoutError) else None
            continue
        frame, outgoing = datagram[:-4], None
        if checksum(frame) != datagram[-4:]:
            continue
        header, body = frame[:4], frame[4:]
        if header == REFUSAL and not json.loads(body)["retry_s"]:
            sys.exit(f"refused: {json.loads(body)['reason']}")
        if header == WELCOME and (welcome := json.loads(body))["session"] != session:
            session, last_step = welcome["session"], -1
            step_rad = math.tau * welcome["frequency_hz"] * welcome["step_s"]
        if header != MEASUREMENT:
            continue
        sent_to, step, flags, _cue, *signals = struct.unpack("<QqII8d", body)
        i_alpha, i_beta, v_alpha, v_beta, _slip, *setpoints = signals
        if sent_to != session or step < last_step:
            continue
        if step > last_step and not flags & ROLL_CALL:  # A repeat is answered from memory.
            if flags & (MATCH | BLACK | OPEN):
                v = complex(v_alpha, v_beta)
            v, last_step = next_voltage(v, complex(i_alpha, i_beta), *setpoints, step_rad), step
        answer = struct.pack("<QqII2d", session, step, flags & ROLL_CALL, 0, v.real, v.imag)
        outgoing = VOLTAGE + answer


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
