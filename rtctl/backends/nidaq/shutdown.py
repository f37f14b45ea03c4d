"""Switching a card off and closing its tasks, when any call to its driver may fail, be slow or never return."""

import contextlib
import threading
import time
from collections.abc import Callable

from rtctl.backends.nidaq.driver import load
from rtctl.backends.nidaq.guardian import Guardian
from rtctl.backends.nidaq.tasks import Inputs, Interlocks, Outputs
from rtctl.backends.nidaq.watchdog import Watchdog
from rtctl.errors import RtctlError

OFF_PATIENCE_S = 1.5  # after which the user is better told to cut the power
_CLOSE_PATIENCE_S = 10.0
_POLL_S = 0.05
_LONGEST_EDGE_WAIT_S = 0.05


class Shutdown(threading.Thread):
    """The calls are made in this thread, so that the run can still warn its user and close its log.

    It is started when the card is opened, since a program that is ending may start no thread.
    """

    def __init__(
        self, outputs: Outputs, inputs: Inputs, interlocks: Interlocks, watchdog: Watchdog, guardian: Guardian
    ) -> None:
        super().__init__(name="rtctl shutdown", daemon=True)
        self._outputs, self._inputs, self._interlocks = outputs, inputs, interlocks
        self._watchdog, self._guardian = watchdog, guardian
        self._is_due, self._is_off = threading.Event(), False
        self.start()

    def carry_out(self) -> bool:
        """Whether the output is known to be off. If not, the guardian tries too."""
        self._guardian.allow_for_closing()
        self._is_due.set()
        waited_s = 0.0  # polls are counted, so a pause of the whole process is not held against the card
        while self.is_alive() and waited_s < (_CLOSE_PATIENCE_S if self._is_off else OFF_PATIENCE_S):
            self.join(_POLL_S)
            waited_s += _POLL_S
        return self._is_off

    def run(self) -> None:
        self._is_due.wait()
        outputs = self._outputs
        try:
            is_disabled = _succeeds(self._interlocks.disable)
            is_written = not outputs.was_opened or _succeeds(outputs.switch_off)
            if is_written and not outputs.rate_hz:
                self._confirm_off()
            if is_disabled:
                self._watchdog.close()  # first, or it would expire while the others close, and lock the card
            if not self._is_off:
                if is_written and outputs.rate_hz:  # a clocked value waits for an edge
                    time.sleep(min(1.5 / outputs.rate_hz, _LONGEST_EDGE_WAIT_S))
                # A new task without a clock writes at once, and knows nothing of the old one's errors.
                outputs.close()
                if _succeeds(outputs.open):
                    self._confirm_off()
        finally:
            for tasks in (outputs, self._inputs, self._interlocks):
                tasks.close()
            self._guardian.close()
            self._watchdog.let_expire()  # it is still open only if nothing else could disable the amplifier
            self._watchdog.close()

    def _confirm_off(self) -> None:
        self._guardian.stand_down()
        self._is_off = True


def _succeeds(action: Callable[[], None]) -> bool:
    with contextlib.suppress(load().errors.Error, RtctlError):
        action()
        return True
    return False
