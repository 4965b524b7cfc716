import pytest

from dvoc.system.scheduling import choose_cores
from network_emulator.clock import MAX_LAG_S, Clock


def test_lateness_is_counted_and_caught_up_with_no_drift():
    clock, now = Clock(0.001, 100.0), 100.0
    for step in range(60_000):
        began, now = now, now + (0.0105 if step == 7 else 0.0002)
        now = max(now, clock.finish_step(began, now))
    reading = clock.read(now)
    assert reading["wall_time_s"] == pytest.approx(60, abs=1e-9)
    # Step 7 ends 9.5 ms late, and each one after it wins back 0.8 ms.
    assert reading["late_steps"] == 12
    assert (reading["slips"], sum(reading["step_counts"])) == (0, 60_000)
    assert reading["step_sum_s"] == pytest.approx(59_999 * 0.0002 + 0.0105)


def test_the_lag_of_a_machine_that_cannot_keep_up_is_bounded():
    clock, now = Clock(0.001, 0.0), 0.0
    for _ in range(10_000):
        began, now = now, now + 0.002
        clock.finish_step(began, now)
        assert clock.read(now)["lag_s"] <= MAX_LAG_S
    reading = clock.read(now)
    assert reading["slips"] == 9
    assert reading["slipped_s"] + reading["lag_s"] == pytest.approx(10)


def test_an_unpaced_step_is_never_late():
    clock = Clock(None, 0.0)
    assert clock.finish_step(0, 5) == 5
    assert (clock.read(5)["late_steps"], clock.read(5)["lag_s"]) == (0, 0)


@pytest.mark.parametrize(
    ("cores", "inverters", "at_home", "used"),
    [(8, 3, 3, 1), (1, 54, 54, 1), (2, 40, 20, 2), (2, 100, 100, 1), (8, 36, 9, 4)],
)
def test_only_a_large_grid_leaves_the_emulators_core(monkeypatch, cores, inverters, at_home, used):
    allowed = set(range(4, 4 + cores))
    monkeypatch.setattr("dvoc.system.scheduling._given_cores", lambda: sorted(allowed))
    home, places = choose_cores("grid", inverters, is_paced=False, is_compiled=True)
    assert {home, *places} <= allowed
    assert (len(places), places.count(home), len(set(places))) == (inverters, at_home, used)
