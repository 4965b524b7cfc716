"""An inverter keeps its copy of the bell for as long as its request waits, and no longer."""

import os
import secrets
import select
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psutil
import pytest

from dvoc.link.slot import request_slot
from network_emulator.shared_memory import SlotServer
from tests.live import hold_for
from tests.support import PATIENCE_S

SESSION = 7


@pytest.fixture
def server():
    run = secrets.token_hex(8)
    server = SlotServer(run, longest_wait_s=0.01)
    with closing(server._socket):
        yield server
    SlotServer.remove(run)


@pytest.fixture
def waiting(server, monkeypatch):
    """A request that lies in the emulator's queue, and the bell that went with it."""
    pairs, socketpair = [], socket.socketpair
    monkeypatch.setattr(socket, "socketpair", lambda: pairs.append(socketpair()) or pairs[-1])
    before = psutil.Process().num_fds()
    with ThreadPoolExecutor() as threads:
        request = threads.submit(request_slot, server.path, SESSION, False)
        assert select.select([server], [], [], PATIENCE_S)[0]
        yield request, pairs[0][1]
        server._socket.close()
    assert psutil.Process().num_fds() < before


def test_the_bell_is_held_until_a_busy_emulator_has_taken_it(server, waiting):
    request, bell = waiting
    hold_for(1.2)
    assert bell.fileno() >= 0 and not request.done()
    with closing(dict(server.requests({SESSION}))[SESSION]):
        slot = request.result(PATIENCE_S)
        assert bell.fileno() == -1
    with closing(slot), pytest.raises(EOFError):
        slot.wait(sleeps=True)


def refuse(server):
    assert not list(server.requests({SESSION + 1}))


def refuse_as_version_0_2(server):
    """It takes one descriptor, and closes it without a word."""
    os.close(socket.recv_fds(server._socket, 100, 1)[1][0])


def die(server):
    server._socket.close()


@pytest.mark.parametrize("fate", [refuse, refuse_as_version_0_2, die])
def test_a_request_that_gets_no_answer_ends(server, waiting, fate):
    request, bell = waiting
    fate(server)
    assert isinstance(request.exception(PATIENCE_S), ConnectionRefusedError)
    assert bell.fileno() == -1


def test_an_inverter_of_version_0_2_sends_no_receipt_and_gets_its_slot(server):
    ours, theirs = socket.socketpair()
    with ours, theirs, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as caller:
        caller.connect(server.path)
        socket.send_fds(caller, [SESSION.to_bytes(8, "little") + b"\0"], [theirs.fileno()])
        dict(server.requests({SESSION}))[SESSION].close()
        mode, (page,), _, _ = socket.recv_fds(ours, 1, 1)
    os.close(page)
    assert mode == b"\1"
