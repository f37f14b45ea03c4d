"""Pacing the loop by the card's sample clock."""

import math
import time
from collections.abc import Callable

_LONGEST_BLOCK_S = 0.02
_DRIFT = 5e-4  # the most by which the card's clock may run slower than the PC's


class CardClock:
    """`await_edge` returns with a new sample. The driver's Python package cannot tell how many went by unread.

    So edges are counted by the PC's time. Each read that returns sooner than expected corrects the estimate of when
    they come, which therefore follows the card's drift and is not misled by a late read.
    """

    def __init__(self, period_s: float, await_edge: Callable[[], None]) -> None:
        self._period_s, self._await_edge = period_s, await_edge

    def start(self, check_stop: Callable[[], None]) -> None:
        self._check_stop = check_stop
        self._await_edge()
        self._edge, self._first_edge_s = 0, time.perf_counter()

    def wait(self, tick: int) -> float:
        period_s = self._period_s
        while self._edge < tick:
            due_s = self._first_edge_s + (self._edge + 1) * period_s
            while (spare_s := due_s - _LONGEST_BLOCK_S - _DRIFT * period_s - time.perf_counter()) > 0:
                time.sleep(min(max(spare_s, 1e-3), _LONGEST_BLOCK_S))
                self._check_stop()
            self._await_edge()
            now_s = time.perf_counter()
            self._edge = max(self._edge + 1, math.floor((now_s - self._first_edge_s) / period_s))
            self._first_edge_s = min(self._first_edge_s + _DRIFT * period_s, now_s - self._edge * period_s)
        return max(0.0, time.perf_counter() - self._first_edge_s - tick * period_s)
