"""Switching the output off when the loop's own thread cannot, because a step function or a backend has not returned."""

import ctypes
import signal
import sys
import threading
import time
from collections.abc import Callable

from rtctl.backends.base import Clock

PATIENCE_S = 0.3  # well above a desktop PC's stalls, and below the half second after which the NI guardian kills a run
_POLL_S = 0.05
_GRACE_S = 0.2  # for the loop to end by itself, and again for it to end once it has been interrupted


class Abandoned(BaseException):
    """Raised inside the call that blocks. It is no Exception, so a user's `except Exception` lets it through."""


class WatchedClock:
    """Tells the sentinel when the loop is only waiting for its next tick."""

    def __init__(self, clock: Clock) -> None:
        self.start, self._wait, self.is_waiting = clock.start, clock.wait, False
        self._began_s = 0.0

    def wait(self, tick: int) -> float:
        self.is_waiting = True
        late_s = self._wait(tick)
        self._began_s, self.is_waiting = time.perf_counter(), False
        return late_s

    def since_tick_s(self) -> float:
        return self._began_s and time.perf_counter() - self._began_s


class Sentinel(threading.Thread):
    """Watches the thread that made it. When `progress` has not changed for `patience_s`, it calls `switch_off`.

    It then raises Abandoned in the watched thread, and calls `give_up` if not even that ends the block.
    """

    def __init__(
        self,
        progress: Callable[[], object],
        since_tick_s: Callable[[], float],
        patience_s: Callable[[], float],
        switch_off: Callable[[], None],
        give_up: Callable[[], None],
    ) -> None:
        super().__init__(name="rtctl sentinel", daemon=True)
        self._progress, self._patience_s, self._switch_off, self._give_up = progress, patience_s, switch_off, give_up
        self._since_tick_s = since_tick_s
        self._watched, self._is_relieved, self._acting = threading.current_thread(), threading.Event(), threading.Lock()

    def run(self) -> None:
        # Each poll takes Python's lock from the loop, so they are as rare as the patience allows. Their planned lengths
        # are added up, so a pause of the whole process is not held against the loop.
        seen, still_s, patience_s = self._progress(), 0.0, PATIENCE_S
        while still_s < patience_s:
            if self._is_relieved.wait(poll_s := max(_POLL_S, PATIENCE_S - _POLL_S - still_s)):
                return
            patience_s, before, seen = self._patience_s(), seen, self._progress()
            still_s = still_s + poll_s if seen == before else min(poll_s, self._since_tick_s())
        for action in (self._switch_off, self._interrupt, self._give_up):
            with self._acting:
                if self._is_relieved.is_set():
                    return
                action()
            self._is_relieved.wait(_GRACE_S)

    def relieve(self) -> None:
        """For the watched thread. The sentinel does nothing more once this has returned."""
        self._is_relieved.set()
        with self._acting:
            pass

    def _interrupt(self) -> None:
        thread_id = self._watched.ident or 0
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread_id), ctypes.py_object(Abandoned))
        # Only a signal ends a wait in the system, and only the main thread takes one. Abandoned strikes in its handler.
        if self._watched is threading.main_thread() and callable(signal.getsignal(signal.SIGINT)):
            if sys.platform == "win32":
                signal.raise_signal(signal.SIGINT)
            else:
                signal.pthread_kill(thread_id, signal.SIGINT)
