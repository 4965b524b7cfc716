"""Whatever arrives on the link or on the command topic is understood, ignored or refused."""

import json
import socket
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dvoc
from dvoc.analysis.preparation import prepare_file
from dvoc.link import frames
from dvoc.link.address import LinkAddress
from dvoc.messaging.broker import Broker
from dvoc.operation.ledger import LedgerKeeper
from dvoc.operation.review import review
from dvoc.operation.timeline import Timeline
from dvoc.scenario.commands import parse_command
from network_emulator.exchange import Exchange
from network_emulator.membership import Membership
from network_emulator.routes import bind_link

VILLAGE = prepare_file("village")
scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8)
values = st.recursive(scalars, lambda x: st.lists(x) | st.dictionaries(st.text(), x), max_leaves=4)
numbers = st.floats(-2, 2) | st.sampled_from([0, 1e-300, 1e9, "20kW", "1e999W"]) | values
targets = st.sampled_from(["roof", "houses", "tie", "homes"])
commands = st.one_of(
    st.fixed_dictionaries({"target": targets, "p": numbers}, optional={"v": numbers, "id": values}),
    st.fixed_dictionaries(
        {"type": st.sampled_from(["open", "CLOSE"]) | values, "target": targets | values},
        optional={"at_s": numbers, "dry_run": values},
    ),
    st.fixed_dictionaries(
        {"type": st.just("fault"), "target": targets, "r_pu": numbers, "duration_s": numbers}
    ),
    st.fixed_dictionaries(
        {"type": st.just("dispatch")},
        optional=dict.fromkeys("pv", st.dictionaries(targets, numbers)),
    ),
)


@given(frame=st.binary(max_size=80), place=st.integers(0), bit=st.integers(0, 7))
def test_a_flipped_bit_or_a_cut_never_passes_the_seal(frame, place, bit):
    datagram = frames.seal(frames.VOLTAGE + frame)
    assert frames.unseal(datagram) == frames.VOLTAGE + frame
    damaged, place = bytearray(datagram), place % len(datagram)
    damaged[place] ^= 1 << bit
    assert frames.unseal(bytes(damaged)) == frames.unseal(datagram[:place]) == b""


@pytest.fixture(scope="module")
def door():
    membership = Membership(VILLAGE.scenario, VILLAGE.fingerprint, "key")
    plant = VILLAGE.plant()
    welcome = partial(frames.Welcome, run="run", step_s=0.001, frequency_hz=50)
    with bind_link(LinkAddress(port=0)) as udp, socket.socket(type=socket.SOCK_DGRAM) as stranger:
        stranger.connect(udp.getsockname())
        yield stranger, Exchange(plant, membership, udp, None, welcome), membership, plant


hellos = st.fixed_dictionaries(
    {}, optional=dict.fromkeys(frames.Hello.model_fields, targets | values)
)


@settings(max_examples=300)
@given(
    header=st.sampled_from(
        [b"", b"dv", b"dv\x09\x01", frames.HELLO, frames.VOLTAGE, frames.WELCOME]
    ),
    body=st.binary() | st.binary(min_size=40, max_size=40) | hellos.map(json.dumps).map(str.encode),
)
def test_no_datagram_without_the_key_gets_a_place_or_moves_a_voltage(door, header, body):
    stranger, exchange, membership, plant = door
    stranger.send(frames.seal(header + body))
    exchange.listen(60)
    assert not membership.by_session and not any(plant.records["v"])


@settings(max_examples=250)
@given(st.binary() | commands.map(json.dumps).map(str.encode))
def test_a_command_is_planned_or_refused_with_a_reason(payload):
    keeper = LedgerKeeper(VILLAGE.scenario, VILLAGE.fingerprint, "run")
    keeper.enter(10_000, [], [])
    try:
        plan = review(parse_command(payload), Timeline(VILLAGE.scenario, keeper.ledger()), 10)
    except dvoc.InputError as error:
        assert 0 < len(str(error).encode()) < 5000
    else:
        assert plan.events and json.loads(plan.reply.encode())["ok"]


@given(st.text())
def test_any_address_is_read_or_refused(text):
    for parse in (LinkAddress.parse, Broker.parse):
        try:
            assert parse(str(parse(text))).port == parse(text).port
        except dvoc.InputError as error:
            assert str(error).startswith(("--link", "--broker"))
