from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

import dvoc
from dvoc.link.frames import Hello, Refusal, proof_of
from network_emulator.membership import Membership

SCENARIO = dvoc.load_scenario()
names = st.sampled_from(["inv1", "inv2"])
nonces = st.sampled_from("abc")


def hello(name, nonce, key="key", fingerprint="same"):
    return Hello(name=name, nonce=nonce, proof=proof_of(key, name, nonce), fingerprint=fingerprint)


class Places(RuleBasedStateMachine):
    """Against a plain record of who was welcomed, who answered, and who was stepping."""

    def __init__(self):
        super().__init__()
        self.membership = Membership(SCENARIO, "same", "key")
        self.now = 0.0
        self.holders, self.sessions, self.answers = {}, {}, {}
        self.is_stepping = set()

    @rule(seconds=st.sampled_from([0.01, 0.3, 2]))
    def time_passes(self, seconds):
        self.now += seconds

    @rule(name=names, nonce=nonces)
    def a_process_says_hello(self, name, nonce):
        answer = self.membership.admit(hello(name, nonce), self.now)
        if self.holders.get(name) == nonce:
            assert answer.session == self.sessions[name]
        elif isinstance(answer, Refusal):
            assert name in self.holders and answer.retry_s > SCENARIO.run.timeout_s
        else:
            assert name not in self.is_stepping and answer.session not in self.sessions.values()
            self.holders[name], self.sessions[name] = nonce, answer.session
            self.answers.pop(name, None)

    @rule(
        name=names,
        nonce=nonces,
        wrong=st.sampled_from(
            [{"key": None}, {"key": "é"}, {"fingerprint": "x"}, {"fingerprint": None}]
        ),
    )
    def a_stranger_says_hello(self, name, nonce, wrong):
        refusal = self.membership.admit(hello(name, nonce, **wrong), self.now)
        assert isinstance(refusal, Refusal) and not refusal.retry_s

    @rule(name=names, ticket=st.sampled_from([None, 0, 1]))
    def the_holder_answers_a_roll_call(self, name, ticket):
        if name in self.holders:
            self.membership.hear_roll_call(self.membership.members[name], ticket, self.now)
            if name not in self.is_stepping:
                self.answers[name] = ticket, self.now

    @rule(name=names, ticket=st.sampled_from([0, 1]))
    def a_command_is_carried_out(self, name, ticket):
        self.membership.members[name].cue = ticket

    @rule()
    def a_step_ends(self):
        ready = {
            name
            for name, (ticket, at) in self.answers.items()
            if ticket == self.membership.members[name].cue and self.now - at < 0.5
        }
        assert {member.name for member in self.membership.join_arrivals(self.now)} == ready
        self.is_stepping |= ready
        self.answers = {name: x for name, x in self.answers.items() if name not in ready}

    @rule(name=names)
    def an_inverter_falls_silent_and_its_successor_gets_in(self, name):
        if name in self.is_stepping:
            self.membership.lose(self.membership.members[name])
            self.is_stepping.remove(name)
            self.a_process_says_hello(name, "successor")
            assert self.holders[name] == "successor"

    @invariant()
    def each_place_has_one_session(self):
        known = {member.name: session for session, member in self.membership.by_session.items()}
        assert known == self.sessions and len(self.membership.by_session) == len(known)
        assert {
            name for name, member in self.membership.members.items() if member.is_stepping
        } == self.is_stepping


TestPlaces = Places.TestCase
TestPlaces.settings = settings(max_examples=60, stateful_step_count=40)
