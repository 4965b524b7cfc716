"""The stepping loop. It formats nothing, writes no file and waits for no broker."""

from time import monotonic, time

import numpy as np

from dvoc.grid.plant import Plant
from dvoc.grid.sampling import Sampler
from dvoc.messaging.telemetry import STATE_PERIOD_S
from network_emulator.clock import Clock
from network_emulator.exchange import Exchange
from network_emulator.membership import Membership
from network_emulator.order_queue import OrderQueue
from network_emulator.protection import Protection
from network_emulator.reports import Channel, Report, Snapshot
from network_emulator.settings import Settings

_HURRIED_BELOW_S = 5e-4
"""A sleep overshoots by a good part of a step this short, so the wait ends in a spin."""
_SPIN_S = 1.5e-4


class Loop:
    def __init__(
        self,
        plant: Plant,
        membership: Membership,
        exchange: Exchange,
        reporter: Channel,
        settings: Settings,
    ) -> None:
        self.stopping = False
        self._plant, self._membership, self._exchange = plant, membership, exchange
        self._reporter, self._settings = reporter, settings
        self._queue = OrderQueue(plant, membership.members)
        self._clock: Clock | None = None
        self._report = Report()
        self._chores_due = 0.0
        self._protection = Protection(plant, membership.members)
        self._spin_s = _SPIN_S * (0 < (settings.period_s or 0) < _HURRIED_BELOW_S)
        recorded = [settings.record_stride] if settings.recording else []
        self._sampler = Sampler(plant, settings.scope_stride, *recorded)
        exchange.attend(reporter, lambda: self._queue.orders.extend(reporter.receive()))

    def run(self) -> None:
        """Until the last step or `stopping`. Raises `RunError` if the grid diverges."""
        try:
            while self._membership.absent(now := monotonic()) and not self.stopping:
                self._wait_until(now + 0.002)
            if not self.stopping:
                self._change_members(now)
                with np.errstate(all="ignore"):
                    self._step_on()
                self._plant.check_bounded()
                self._report.snapshot = Snapshot.of(self._plant)
        finally:
            self._report.is_last = True
            self._send_report(monotonic())
            self._reporter.drain()

    def _step_on(self) -> None:
        plant, exchange, membership = self._plant, self._exchange, self._membership
        orders, last_step = self._queue.orders, self._settings.last_step
        sampler, reporter = self._sampler, self._reporter
        began = self._chores_due = monotonic()
        clock = self._clock = Clock(self._settings.period_s, began)
        while True:
            currents = plant.measure()
            has_news = bool(plant.happenings or self._report.verdicts)
            if has_news:
                self._protection.note_happenings()
                self._send_report(began)
            if plant.step == sampler.due or plant.eventful:
                sampler.take()
            if reporter.unsent:
                reporter.flush()
            if plant.step == last_step or self.stopping:
                return
            exchange.ask(currents.tolist(), began)
            silent = exchange.collect(self._do_chores)
            now = monotonic()
            due = clock.finish_step(began, now)
            if now < due or now >= self._chores_due:
                self._wait_until(due)
            began = monotonic()
            plant.advance(np.array(exchange.v))
            if has_news or silent or membership.has_arrivals:
                for member in silent:
                    membership.lose(member)
                self._change_members(began)
            if orders and (verdict := self._queue.settle(began - clock.started_at)):
                self._report.verdicts.append(verdict)

    def _change_members(self, now: float) -> None:
        self._membership.join_arrivals(now)
        self._exchange.review_members()
        self._protection.act()

    def _wait_until(self, due: float) -> None:
        while True:
            now = monotonic()
            if now >= self._chores_due:
                self._exchange.listen(0)
                self._do_chores(now)
            elif now >= due:
                return
            elif now < (wake := min(due - self._spin_s, self._chores_due)):
                self._exchange.listen(wake - now)

    def _do_chores(self, now: float) -> None:
        if now < self._chores_due:
            return
        self._chores_due += STATE_PERIOD_S * (1 + (now - self._chores_due) // STATE_PERIOD_S)
        self._exchange.call_roll()
        if self._clock:
            self._report.snapshot = Snapshot.of(self._plant)
        self._send_report(now)

    def _send_report(self, now: float) -> None:
        report, self._report, plant = self._report, Report(), self._plant
        if self._clock:
            report.step, report.clock = plant.step, self._clock.read(now)
            report.clock["started_unix_s"] = time() - monotonic() + self._clock.started_at
        report.samples, report.surveys = self._sampler.hand_over()
        report.happenings, plant.happenings = plant.happenings, []
        report.away = [member.name for member in self._membership.absent(now)]
        self._reporter.send(report)
