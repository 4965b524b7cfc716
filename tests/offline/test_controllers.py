"""Any controller is a record and a function, and one that needs Python slows no other."""

import cmath
import signal
from collections import Counter

import pytest

import dvoc
from dvoc.analysis.preparation import prepare
from dvoc.control.controller import Controller
from dvoc.control.interpreted import Interpreted
from dvoc.offline.simulator import OfflineRun
from tests.offline.grids import event, line, pair, simulate
from tests.offline.test_models import no_model_outlives_its_test, with_law, written  # noqa: F401


@pytest.fixture
def steps_in_python(monkeypatch):
    """By law. The trials of a user's law are among them."""
    counts, step = Counter(), Interpreted.step

    def counted(controller):
        counts[controller.law.law] += 1
        step(controller)

    monkeypatch.setattr(Interpreted, "step", counted)
    return counts


def test_a_law_that_cannot_be_compiled_leaves_the_others_compiled(tmp_path, steps_in_python):
    edits = "PULL = 0.05", "from fractions import Fraction", "PULL", "float(Fraction(1, 20))"
    dvoc.load_models(written(tmp_path, *edits))
    simulate(with_law(), 0.5)
    assert steps_in_python == {"mine": 500, "dvoc": 1}


def test_python_takes_only_a_start_and_a_change_of_its_own_units_setpoints(steps_in_python):
    events = [event(0.1, "set", "a", p=0.4), event(0.2, "set", "town", p=0.9)]
    simulate(pair(events=events), 0.5)
    assert steps_in_python == {"dvoc": 3}


class Stiff(Controller):
    """A voltage that stands still, with no model behind it."""

    def __init__(self, _, plant):
        self.record = plant.record_of(0)

    def step(self):
        self.record.v = cmath.rect(self.record.v_set, 0.1)


def beside_the_utility(adapter):
    unit = {"name": "a", "external": True, "v": 1.05}
    source = {"name": "utility", "bus": "middle"}
    tables = pair(
        inverters=[unit], lines=[line("a", "middle", 0, 0.25)], loads=[], sources=[source]
    )
    return OfflineRun(prepare(dvoc.parse_scenario(tables)), 0.2, None, adapter)


def test_an_adapter_needs_only_its_record():
    v = cmath.rect(1.05, 0.1)
    power = v * ((v - 1) / 0.25j).conjugate()
    recording = beside_the_utility(Stiff).recording()
    assert complex(recording["p"][-1, 0], recording["q"][-1, 0]) == pytest.approx(power)


def test_a_signal_that_comes_in_machine_code_is_raised_from_the_run():
    """A timer's signal mostly waits for Python to be entered, as Ctrl-C does."""

    def interrupt(*_):
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGVTALRM, interrupt)
    try:
        for _ in range(20):
            run = beside_the_utility(Stiff)
            run.step_towards(2)
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_VIRTUAL, 0.005)
                while not run.has_reached(10**7):
                    run.step_towards(10**7)
                    run.hand_over()
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
