"""Clocks that pace the loop."""

import sys
import time
from collections.abc import Callable

from rtctl.runtime.realtime import has_real_time_priority

QUICK_TICK_S = 0.0005  # a shorter tick leaves no time for a sleep that overruns, nor for a call into NumPy
_LONGEST_SLEEP_S = 0.02  # so that a request to stop is seen soon, however slow the loop
_LONGEST_SPIN_S = 0.0007
_SPIN_SHARE = 0.35  # of a tick
_SHORTEST_SLEEPING_TICK_S = 0.002 if sys.platform == "win32" else QUICK_TICK_S  # Windows' sleeps are coarse


class DeadlineClock:
    """Tick k is due at start + k·period, so lateness never adds up. It sleeps most of the way, then spins.

    A quick loop only spins, unless it has Linux's real-time priority. Its sleeps then end promptly, and it needs them:
    Linux suspends a real-time thread that never sleeps for a twentieth of every second.
    """

    def __init__(
        self, period_s: float, now: Callable[[], float] = time.perf_counter, sleep: Callable[[float], None] = time.sleep
    ) -> None:
        self._period_s, self._now, self._sleep = period_s, now, sleep

    def start(self, check_stop: Callable[[], None]) -> None:
        sleeps = self._period_s >= _SHORTEST_SLEEPING_TICK_S or has_real_time_priority()
        self._spin_s = min(_LONGEST_SPIN_S, _SPIN_SHARE * self._period_s) if sleeps else _LONGEST_SLEEP_S
        self._check_stop = check_stop
        self.start_s = self._now()

    def wait(self, tick: int) -> float:
        now, deadline_s = self._now, self.start_s + tick * self._period_s
        while (spare_s := deadline_s - self._spin_s - now()) > 0:
            self._sleep(min(spare_s, _LONGEST_SLEEP_S))
            self._check_stop()
        while (late_s := now() - deadline_s) < 0:
            pass
        return late_s


class UnpacedClock:
    """Every tick is due at once."""

    def start(self, check_stop: Callable[[], None]) -> None:
        pass

    def wait(self, tick: int) -> float:
        return 0.0
