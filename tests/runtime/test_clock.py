import gc
import os
import sys

import pytest

import rtctl
from rtctl.errors import TripError
from rtctl.runtime.clock import DeadlineClock


class FakeTime:
    """Reading it takes a microsecond, and every sleep overruns."""

    def __init__(self):
        self.now_s, self.slept_s = 100.0, 0.0

    def now(self):
        self.now_s += 1e-6
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds + 1e-4
        self.slept_s += seconds + 1e-4


def started(period_s, check_stop=lambda: None):
    time = FakeTime()
    clock = DeadlineClock(period_s, time.now, time.sleep)
    clock.start(check_stop)
    return time, clock


def test_deadlines_are_absolute_and_most_of_the_wait_is_sleep():
    time, clock = started(0.01)
    for tick in range(200):
        assert 0 <= clock.wait(tick) < 3e-6
        time.now_s += 0.001
    assert time.now_s == pytest.approx(100 + 1.99 + 0.001, abs=1e-5)
    assert time.slept_s > 0.8 * 1.99


def test_a_stall_makes_ticks_late_and_does_not_move_later_deadlines():
    time, clock = started(0.01)
    time.now_s += 0.034
    assert [clock.wait(tick) for tick in range(1, 5)] == pytest.approx([0.024, 0.014, 0.004, 0], abs=1e-5)
    assert time.now_s == pytest.approx(100.04, abs=1e-5)


def test_a_long_wait_hears_a_stop_at_once():
    def check_stop():
        raise TripError("interrupt", "")

    time, clock = started(3600, check_stop)
    with pytest.raises(TripError):
        clock.wait(1)
    assert time.slept_s < 0.03


def test_no_garbage_is_collected_in_a_paced_run_and_the_process_is_left_as_it_was(ecp210):
    def conditions():
        scheduling = (os.sched_getaffinity(0), os.sched_getparam(0)) if sys.platform == "linux" else None
        return gc.isenabled(), sys.getswitchinterval(), scheduling

    before, collecting = conditions(), []
    rtctl.run(ecp210, lambda r, y, u: collecting.append(gc.isenabled()) or 0.0, duration=0.05)
    assert collecting == [False] * 5
    assert conditions() == before


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's scheduler calls")
def test_a_refused_priority_is_a_note_and_not_an_error(ecp210, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    result = rtctl.Run(ecp210, duration=0.02).complete_here()
    assert result.trip is None
    assert "did not grant real-time priority" in result.notes[0]


@pytest.mark.parametrize("is_real_time", [False, True])
def test_a_quick_loop_sleeps_only_with_real_time_priority(is_real_time, monkeypatch):
    monkeypatch.setattr("rtctl.runtime.clock.has_real_time_priority", lambda: is_real_time)
    time, clock = started(1e-4)
    clock.wait(1)
    assert (time.slept_s > 0) == is_real_time


def test_garbage_is_collected_beside_a_loop_that_shares_the_process(ecp210):
    was_frozen = bool(gc.get_freeze_count())
    with rtctl.Run(ecp210, lambda r, y, u: 0.0) as run:
        assert run.wait(0.02) and gc.isenabled() and gc.get_freeze_count()
    assert bool(gc.get_freeze_count()) == was_frozen
