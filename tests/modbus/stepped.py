"""An offline grid that takes commands and gives the live grid's state."""

from dvoc.analysis.preparation import prepare
from dvoc.messaging.telemetry import ClockState
from dvoc.offline.simulator import OfflineRun
from dvoc.operation.journal import Journal
from dvoc.operation.state import Snapshot, state_of
from dvoc.scenario.checks import check_event
from dvoc.scenario.commands import Command

CLOCK = ClockState(
    steps=0,
    late_steps=0,
    lag_s=0,
    slips=0,
    slipped_s=0,
    wall_time_s=0,
    step_counts=[],
    step_sum_s=0,
)


class Simulation:
    def __init__(self, scenario):
        self._run = OfflineRun(prepare(scenario), 0, None)
        self._plant, self._journal = self._run.plant, Journal(scenario, "offline", [])
        self._run._note_happenings = self._note
        self.happened = []
        self.run(0)

    def _note(self):
        self._journal.note_happenings(self._plant.happenings)
        self.happened += [x.event for x in self._plant.happenings if x.is_done]
        self._plant.happenings.clear()

    def run(self, seconds):
        run, plant = self._run, self._plant
        if run._has_ended:
            run._take_step()
            plant.advance(run._v)
        run.last_step, run._has_ended = run.last_step + plant.scenario.step_at(seconds), False
        list(run.blocks())
        state = state_of(Snapshot.of(plant), plant.scenario, "offline", CLOCK, self._journal)
        self.state, self.time_s = state.model_dump(exclude_none=True), state.time_s

    def command(self, body):
        body = dict(body)
        is_dry = body.pop("dry_run", False)
        event = Command(None, False, body).event(self._plant.scenario)
        check_event(self._plant.scenario, event)
        if not is_dry:
            self._plant.schedule(event)
            self.run(self._plant.scenario.run.step_s)
