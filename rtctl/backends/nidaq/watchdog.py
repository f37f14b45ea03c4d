"""The card's watchdog, which switches the amplifier's enable line off unless it is fed."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any

from rtctl.backends.nidaq.driver import NO_WATCHDOG, chassis_of, explained
from rtctl.backends.nidaq.tasks import Tasks
from rtctl.errors import DeviceError
from rtctl.rig.rig import Rig
from rtctl.rig.sections.nidaq import NidaqSection, device_of

_TRIAL_TIMEOUT_S = 2.0  # with the amplifier off, a stall of the PC need not lock the card


class Watchdog(Tasks):
    """A CompactDAQ chassis has one for all its modules, which starts only while no other task runs."""

    def __init__(self, rig: Rig, wiring: NidaqSection) -> None:
        super().__init__()
        self._wiring, self._line = wiring, wiring.enable or ""
        timeout_s = rig.longest_silence_s if wiring.watchdog is None else wiring.watchdog * rig.seconds_per_unit
        self.timeout_s = timeout_s if wiring.enable else 0.0  # 0 if there is none
        self.chassis = chassis_of(self._line) if self.timeout_s else None
        self._device = self.chassis or device_of(self._line)
        self._subject = f"The watchdog of {self._device} (nidaq.watchdog = 0 does without it)"

    def probe(self) -> None:
        """Finds out whether there is one. After a killed run, a card ignores its digital lines until this."""
        if not self.timeout_s:
            return
        with explained(self._subject), contextlib.closing(self):
            try:
                task = self._started(max(self.timeout_s, _TRIAL_TIMEOUT_S))
            except self._daq.errors.DaqError as error:
                if error.error_code != NO_WATCHDOG:
                    raise
                if self._wiring.watchdog:
                    raise DeviceError(f"{self._device} has no watchdog. Remove 'nidaq.watchdog'.") from None
                self.timeout_s, self.chassis = 0.0, None
            else:
                task.clear_expiration()

    def start(self, *, is_trial: bool) -> None:
        if self.timeout_s:
            with explained(self._subject):
                self._started(max(self.timeout_s, _TRIAL_TIMEOUT_S) if is_trial else self.timeout_s)

    def feed(self) -> None:
        for task in self._tasks:
            task.reset_timer()

    def has_expired(self) -> bool:
        return bool(self._tasks and self._tasks[0].expired)

    @contextlib.contextmanager
    def kept_fed(self) -> Iterator[None]:
        """For while other tasks start, of which a single one may take longer than the timeout."""
        done = threading.Event()

        def keep_feeding() -> None:
            with contextlib.suppress(self._daq.errors.Error):  # the last feed meets it again
                while not done.wait(self.timeout_s / 4):
                    self.feed()

        feeder = threading.Thread(target=keep_feeding, name="rtctl watchdog", daemon=True)
        feeder.start()
        try:
            yield
        finally:
            done.set()
            feeder.join()
        self.feed()

    def let_expire(self) -> None:
        """If it is running."""
        with contextlib.suppress(self._daq.errors.Error):
            if not self._tasks or self.has_expired():
                return
        time.sleep(self.timeout_s)

    def expires_unfed(self) -> bool:
        """Tries it, and unlocks the card again."""
        timeout_s = min(self.timeout_s, _TRIAL_TIMEOUT_S)
        with explained(self._subject), contextlib.closing(self):
            task = self._started(timeout_s)
            time.sleep(1.5 * timeout_s)
            has_expired = self.has_expired()
            task.clear_expiration()
        return has_expired

    def _started(self, timeout_s: float) -> Any:
        watchdog, levels = self._daq.system.watchdog, self._daq.constants.Level
        off = levels.LOW if self._wiring.enable_level == "high" else levels.HIGH
        self._tasks.append(task := watchdog.WatchdogTask(self._device, timeout=timeout_s))
        task.cfg_watchdog_do_expir_states([watchdog.DOExpirationState(self._line, off)])
        task.start()
        return task
