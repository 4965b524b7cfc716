"""A command's way from the dispatcher to an inverter and into the ledger, with no sockets."""

import json

import pytest

import dvoc
from agents.dispatcher.emulator_clock import EmulatorClock
from agents.inverter.setpoints import Mailbox, Setpoints
from agents.refusals import is_transient
from dvoc.analysis.preparation import prepare
from dvoc.operation.ledger import LedgerKeeper
from dvoc.operation.orders import Ledger, Order
from dvoc.operation.review import review
from dvoc.operation.timeline import Timeline
from dvoc.scenario.commands import parse_command
from network_emulator.clock import Clock
from network_emulator.membership import Membership
from network_emulator.order_queue import OrderQueue
from tests.offline.grids import builtin, pair
from tests.support import is_held_up


class Rig:
    """The order queue, the books and each inverter's set-points. The grid stands still."""

    def __init__(self, tables):
        prepared = prepare(dvoc.parse_scenario(tables))
        self.scenario = self.grid = prepared.scenario
        """The second is as the plant's events have left it."""
        self.plant = prepared.plant()
        self.members = Membership(self.scenario, "", None).members
        self.queue, self.books = (
            OrderQueue(self.plant, self.members),
            LedgerKeeper(self.scenario, "", "run"),
        )
        self.mailboxes = {name: Mailbox() for name in self.members}
        self.setpoints = {name: Setpoints(box, "run") for name, box in self.mailboxes.items()}
        self.ticket = 0
        for name, member in self.members.items():
            self.mailboxes[name].put(self.timeline().schedule(name))
            member.is_stepping = self.setpoints[name].catch_up(0)

    def timeline(self):
        return Timeline(self.scenario, Ledger.decode(self.books.ledger().encode()))

    def order(self, deaf=(), **command):
        timeline, self.ticket = self.timeline(), self.ticket + 1
        now_s = self.scenario.time_at(self.plant.step)
        plan = review(parse_command(json.dumps(command).encode()), timeline, now_s)
        fields = {"events": plan.events, "reply": plan.reply, "digest": str(command)}
        order = Order(
            run="run", ticket=self.ticket, expires_s=5, withdraws=plan.withdraws, **fields
        )
        for name, proposal in timeline.proposals(order).items():
            if name not in deaf:
                self.mailboxes[name].put(timeline.schedule(name, proposal))
        if self.books.receive(order):
            self.queue.orders.append(order)

    def step(self, count=1, wall_time_s=0):
        """On every step, each stepping inverter has the set-points that the emulator has."""
        plant = self.plant
        for _ in range(count):
            verdict = self.queue.settle(wall_time_s)
            plant.measure()
            logged, plant.events.log = plant.events.log, []
            self.books.enter(plant.step, [verdict] if verdict else [], logged)
            self.grid = self.grid.after([one.event for one in logged if one.is_done])
            for member, (p, q, v) in zip(self.members.values(), plant.setpoints(), strict=True):
                if member.is_stepping:
                    assert self.setpoints[member.name].follow(member.cue, plant.step)
                    values = self.setpoints[member.name].at(plant.step)
                    assert values == {"p": p, "q": q, "v": v}
                    member.holding = self.mailboxes[member.name].holding[0]
            plant.records["v"] = plant.v
            plant.advance()

    def reply(self):
        outcomes = self.books.ledger().outcomes
        return next((one.reply for one in outcomes if one.ticket == self.ticket), None)


def test_timed_scheduled_and_late_changes_meet_in_the_same_order_everywhere():
    rig = Rig(pair(events=[{"at_s": 0.01, "target": "a", "p": 0.1, "q": 0.1}]))
    rig.order(target="a", p=0.2, at_s=0.01)
    rig.step(9)
    assert rig.reply().at_s == 0.01
    rig.order(target="a", q=0.3, at_s=0.009)
    rig.step(5)
    assert rig.reply().at_s == 0.01
    assert rig.setpoints["a"].at(14) == {"p": 0.2, "q": 0.3, "v": 1}
    assert rig.books.ledger().scheduled == []


@pytest.mark.parametrize("rejoins", [False, True])
@pytest.mark.parametrize("command", [{"target": "a", "p": 0.9}, {"type": "dispatch"}])
def test_a_cancelled_command_never_acts_and_its_neighbours_do(command, rejoins):
    rig = Rig(pair(events=[{"at_s": 0.02, "target": "a", "v": 1.01}]))
    for fields in (command | {"id": 7}, {"target": "a", "q": 0.1}):
        rig.order(at_s=0.02, **fields)
        rig.step(2)
    if rejoins:
        rig.mailboxes["a"].put(rig.timeline().schedule("a"))
        rig.setpoints["a"] = Setpoints(rig.mailboxes["a"], "run")
        assert rig.setpoints["a"].catch_up(rig.members["a"].cue)
    rig.order(type="cancel", target="7")
    rig.step(2)
    assert rig.reply().ok
    assert [one.text for one in rig.books.scheduled().commands] == ["set a q=0.1"]
    rig.order(at_s=0.02, **command | {"id": 7})
    rig.step(20)
    assert rig.plant.setpoints() == [(0.3, 0.1, 1.01), (0.2, 0, 1)]


def test_a_cancel_that_loses_the_race_is_refused():
    rig = Rig(pair())
    rig.order(id="x", target="a", p=0.9, at_s=0.005)
    rig.step(5)
    rig.order(type="cancel", target="x")
    rig.step(2)
    assert "too late" in rig.reply().error
    assert rig.grid.inverters[0].p == 0.9


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"target": "first"}, "spoil `set a q=0.99`.*rating"),
        ({"target": "third"}, 'no command with the id "third"'),
        ({}, "target: missing"),
        ({"target": 1.5}, "target: must be an integer, or text"),
        ({"target": "first", "at_s": 1}, "at_s: a cancel takes only a target"),
    ],
)
def test_a_cancel_is_checked_like_any_command(fields, reason):
    rig = Rig(pair())
    for command in ({"id": "first", "p": 0, "at_s": 1}, {"id": "second", "q": 0.99, "at_s": 2}):
        rig.order(target="a", **command)
        rig.step(2)
    with pytest.raises(dvoc.InputError, match=reason):
        rig.order(type="cancel", **fields)


def test_a_dispatch_that_one_inverter_misses_changes_nothing():
    rig = Rig(pair())
    rig.order(type="dispatch", deaf=["b"])
    rig.step(5)
    assert rig.reply() is None
    rig.step(wall_time_s=6)
    assert '"b" did not get it' in rig.reply().error
    assert rig.grid == rig.scenario


@pytest.mark.parametrize("deaf", [[], ["a"]])
def test_an_order_that_a_stall_has_let_expire_may_be_sent_again(deaf):
    rig = Rig(pair())
    rig.order(target="a", p=0.1, deaf=deaf)
    rig.step(wall_time_s=6)
    assert is_transient(rig.reply().error) and is_held_up(rig.reply().error)
    assert rig.grid == rig.scenario


def test_an_inverter_that_missed_cues_takes_only_a_whole_schedule():
    rig = Rig(pair())
    rig.members["a"].is_stepping = False
    for change in ({"q": 0.1}, {"p": 0.4}):
        rig.order(target="a", **change)
        rig.step(2)
    assert not rig.setpoints["a"].catch_up(rig.members["a"].cue)
    rig.mailboxes["a"].put(rig.timeline().schedule("a"))
    rig.members["a"].is_stepping = rig.setpoints["a"].catch_up(rig.members["a"].cue)
    assert rig.setpoints["a"].at(rig.plant.step) == {"p": 0.4, "q": 0.1, "v": 1}
    assert not Setpoints(rig.mailboxes["a"], "a later run").catch_up(rig.members["a"].cue)


def test_the_ledger_stays_small_and_gives_back_the_grid():
    rig = Rig(pair(sources=[{"name": "utility", "bus": "middle", "x_pu": 0.1}]))
    for turn in range(15):
        for command in (
            {"target": "a", "qp"[turn % 2]: turn / 100},
            {"target": "utility", "phase_jump_deg": 0.5},
            {"type": ["open", "close"][turn % 2], "target": "b"},
            {"type": "fault", "target": "middle", "r_pu": 5 + turn, "duration_s": 0.001},
        ):
            rig.order(**command)
            rig.step(3)
            assert rig.reply().ok
    assert len(rig.books.ledger().changes) == 3
    assert rig.timeline().grid == rig.grid


def test_a_command_that_would_spoil_a_later_event_is_refused():
    rig = Rig(builtin("three-inverter") | {"events": [{"at_s": 9, "target": "inv1", "p": 0.9}]})
    with pytest.raises(dvoc.InputError, match=r"spoil `set inv1 p=0.9`, due at 9 s.*rating"):
        rig.order(target="inv1", q=0.6)


def test_a_command_that_would_leave_the_network_unsolvable_is_refused():
    rig = Rig(pair(loads=[{"name": "mill", "bus": "middle", "p": 0.2, "model": "power"}]))
    with pytest.raises(dvoc.InputError, match='cannot supply load "mill"'):
        rig.order(target="mill", p=50)
    with pytest.raises(dvoc.InputError):
        rig.order(type="fault", target="a", r_pu=0, duration_s=0.1)


def test_a_command_is_dated_by_the_last_state_and_doubted_after_a_stall():
    emulator, clock = EmulatorClock(), Clock(0.001, 0)

    def hear(wall_time_s, now):
        stamp = {"run": "run", "time_s": wall_time_s, "clock": clock.read(wall_time_s)}
        emulator.hear(json.dumps(stamp).encode(), now)

    hear(1, now=100)
    assert emulator.date(100.1).expires_s == 6
    with pytest.raises(dvoc.InputError, match="not running"):
        emulator.date(110)
    hear(11, now=110)
    with pytest.raises(dvoc.InputError, match="held up"):
        emulator.date(110.1)
    assert emulator.date(111).expires_s == 16
