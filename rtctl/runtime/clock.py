"""Clocks that pace the loop."""

import time
from collections.abc import Callable

SHORTEST_SLEEPING_TICK_S = 0.0005
_LONGEST_SLEEP_S = 0.02  # so that a request to stop is seen soon, however slow the loop
_LONGEST_SPIN_S = 0.0007
_SPIN_SHARE = 0.35  # of a tick; Linux suspends a real-time thread that never sleeps


class DeadlineClock:
    """Tick k is due at start + k·period, so lateness never adds up. It sleeps most of the way, then spins."""

    def __init__(
        self, period_s: float, now: Callable[[], float] = time.perf_counter, sleep: Callable[[float], None] = time.sleep
    ) -> None:
        self._period_s, self._now, self._sleep = period_s, now, sleep
        self._spin_s = min(_LONGEST_SPIN_S, _SPIN_SHARE * period_s)

    def start(self, check_stop: Callable[[], None]) -> None:
        self._check_stop = check_stop
        self._start_s = self._now()

    def wait(self, tick: int) -> float:
        now, deadline_s = self._now, self._start_s + tick * self._period_s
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
