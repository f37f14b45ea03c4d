"""The run's side of the guardian process."""

import contextlib
import json
import mmap
import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from rtctl.backends.nidaq import guardian_process
from rtctl.backends.nidaq.driver import output_volts
from rtctl.backends.nidaq.guardian_process import ARMED, BEAT, CLOSING, READY, RELEASED, STATE
from rtctl.errors import DeviceError, TripError
from rtctl.processes import start_detached
from rtctl.rig.rig import Rig
from rtctl.rig.sections.nidaq import NidaqSection
from rtctl.safety.causes import TripCause

_SHORTEST_TIMEOUT_S = 0.5  # it ends the whole program, so a mere hiccup must not rouse it
_HEAD_START_S = 0.2  # for the run's own thread that switches a blocked loop off, and logs why
_START_TIMEOUT_S = 60.0


def guardian_timeout_s(rig: Rig, wiring: NidaqSection) -> float:
    if wiring.guardian:
        return wiring.guardian * rig.seconds_per_unit
    return max(_SHORTEST_TIMEOUT_S, rig.longest_silence_s + rig.sample_time_s + _HEAD_START_S)


class Guardian:
    """It is detached, so that what stops the run's terminal, process group or job does not stop it."""

    def __init__(self, rig: Rig, wiring: NidaqSection) -> None:
        try:
            with tempfile.NamedTemporaryFile(prefix="rtctl-guardian-", delete=False) as file:
                self._path = Path(file.name)
                os.write(file.fileno(), bytes(2))
                self._shared = mmap.mmap(file.fileno(), 0)
            self._process = start_detached(
                [sys.executable, "-P", guardian_process.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                bufsize=0,
                creationflags=getattr(subprocess, "HIGH_PRIORITY_CLASS", 0),
            )
            assert self._process.stdin and self._process.stdout
            self._orders, self._answers = self._process.stdin, self._process.stdout
            orders = {
                "pid": os.getpid(),
                "shared": str(self._path),
                "timeout_s": guardian_timeout_s(rig, wiring),
                "outputs": [
                    (name, *volts) for name, volts in zip(wiring.outputs, output_volts(rig, wiring), strict=True)
                ],
                "enable": wiring.enable,
                "disabled_level": wiring.enable_level == "low",
            }
            self._orders.write(json.dumps(orders).encode() + b"\n")
        except OSError as error:
            raise DeviceError(f"The guardian process cannot start ({error}). Is the temporary folder full?") from None
        self._is_ready = False

    def await_ready(self) -> None:
        deadline = threading.Timer(_START_TIMEOUT_S, self._process.kill)
        deadline.start()
        try:
            self._is_ready = any(line.strip() == READY for line in self._answers)
        finally:
            deadline.cancel()
        if not self._is_ready:
            raise DeviceError("The guardian process did not start, so a killed run would leave the motor on.")

    def arm(self) -> None:
        self.beat()
        self._shared[STATE] = ARMED

    def beat(self) -> None:
        self._shared[BEAT] = (self._shared[BEAT] + 1) % 256
        if self._process.poll() is not None:
            raise TripError(
                TripCause.GUARDIAN, "The guardian process has ended, so nothing would switch a killed run off."
            )

    def allow_for_closing(self) -> None:
        """On a card that has stopped answering, closing takes longer than a run may otherwise be silent."""
        if self._shared[STATE] == ARMED:
            self._shared[STATE] = CLOSING

    def stand_down(self) -> None:
        """The output is known to be off."""
        self._shared[STATE] = RELEASED

    def close(self) -> None:
        """Unless it was stood down, an armed guardian now tries to switch the output off itself."""
        if not self._is_ready:
            self._process.kill()
        self._orders.close()
        if self._shared[STATE] not in (ARMED, CLOSING):
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(2.0)
        self._answers.close()
        self._shared.close()
        with contextlib.suppress(OSError):
            self._path.unlink()
