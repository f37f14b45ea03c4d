"""The simulated rig as a named backend that notes when it is read and written: timing from the device's side."""

import contextlib
import os
import sys
import tempfile
import time
from array import array
from pathlib import Path

import numpy as np

from rtctl.backends.loopback import LoopbackBackend
from rtctl.runtime.clock import DeadlineClock

_FOLDER = "RTCTL_STOPWATCH"


class Stopwatch(LoopbackBackend):
    def __init__(self, rig):
        super().__init__(rig)
        self.clock = DeadlineClock(rig.sample_time_s)  # the usual one, which tells when tick 0 was due
        self._period_s, self._notes = rig.sample_time_s, array("d")

    def read(self, tick):
        asked_s = time.perf_counter()
        sensors = self.plant.read(tick)
        self._notes.extend((tick, asked_s, time.perf_counter()))
        return sensors

    def write(self, efforts):
        self._notes.append(time.perf_counter())
        self.plant.write(efforts)

    def close(self):
        if self._notes:
            ticks, asked_s, answered_s, written_s = np.reshape(self._notes, (-1, 4)).T
            delays_s = sample_delays_s(ticks, asked_s - self.clock.start_s, self._period_s)
            np.savez(Path(os.environ[_FOLDER], "times.npz"), sample=delays_s, write=written_s - answered_s)


def sample_delays_s(ticks, sampled_s, period_s):
    """From every deadline to its sample. For a missed tick that is the next sample taken."""
    every = np.arange(ticks[-1] + 1)
    return np.asarray(sampled_s)[np.searchsorted(ticks, every)] - every * period_s


def last_times_s():
    """Of the last run: from each deadline to its sample, and from each sample to its write."""
    with np.load(Path(os.environ[_FOLDER], "times.npz")) as times:
        return times["sample"], times["write"]


@contextlib.contextmanager
def installed():
    """Within this, there is a backend named "stopwatch". It yields a folder for logs."""
    with tempfile.TemporaryDirectory() as folder:
        (package := Path(folder, "stopwatch-1.dist-info")).mkdir()
        (package / "METADATA").write_text("Name: stopwatch\nVersion: 1\n")
        (package / "entry_points.txt").write_text(f"[rtctl.backends]\nstopwatch = {__name__}:Stopwatch\n")
        sys.path.append(folder)
        os.environ[_FOLDER] = folder
        yield Path(folder)
