"""Who holds a name, from the order of the messages on its status topic."""

from hypothesis import given
from hypothesis import strategies as st

from dvoc.messaging.claim import Claim
from dvoc.operation.telemetry import Status


def status(incarnation, since=1.0, online=True):
    fields = {"role": "dispatcher", "name": "dispatcher", "pid": 1, "sent_at": 0}
    return Status(incarnation=incarnation, since=since, online=online, **fields)


def test_a_newcomer_is_refused_while_the_holder_beats_whatever_their_clocks_say():
    claim = Claim("new")
    for now in range(4):
        assert not claim.is_refused
        claim.hear(status("old", since=1e9), now)
        claim.hear(status("older", online=False), now)
        assert not claim.may_beat(now + 0.9, unix_s=5) and not claim.is_held
    assert claim.is_refused


def test_a_replacement_gets_in_at_once_after_a_will_and_otherwise_after_silence():
    after_will, after_silence = Claim("new"), Claim("new")
    for claim in (after_will, after_silence):
        claim.hear(status("old"), 0)
    assert after_will.hear(status("old", online=False), 0.1) and after_will.may_beat(0.1, 5)
    assert not after_silence.may_beat(3, 5) and after_silence.may_beat(4, 5)
    assert not after_silence.is_held
    after_silence.hear(status("new"), 4)
    assert after_silence.is_held


def test_a_process_that_may_not_read_its_status_holds_its_name_all_the_same():
    claim = Claim("new")
    assert claim.may_beat(0, 5) and not claim.is_held
    assert claim.may_beat(2, 7) and claim.is_held


@given(st.lists(st.tuples(st.sampled_from("abc"), st.sampled_from(["beat", "read"])), max_size=60))
def test_at_no_place_in_the_brokers_order_do_two_hold_the_name(moves):
    claims, topic = {name: Claim(name) for name in "abc"}, []
    held = {name: [] for name in claims}
    settling = [(name, move) for _ in range(3) for name in claims for move in ("beat", "all")]
    for unix_s, (name, move) in enumerate([*moves, *settling, *((x, "all") for x in claims)], 1):
        claim, read = claims[name], held[name]
        if move == "beat" and claim.may_beat(0, unix_s):
            topic.append(status(name, claim.since))
        for message in topic[len(read) :][: {"beat": 0, "read": 1, "all": None}[move]]:
            claim.hear(message, 0)
            read.append(claim.is_held)
    assert all(sum(place) <= 1 for place in zip(*held.values(), strict=True))
    first = min((claim for claim in claims.values() if claim.since), key=lambda claim: claim.since)
    assert first.is_held
