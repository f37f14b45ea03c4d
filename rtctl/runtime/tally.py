"""The running indices of a run, from its packed rows."""

import math
from typing import Any, NamedTuple

import numpy as np

from rtctl.logs.indices import Indices
from rtctl.logs.layout import Layout
from rtctl.rig.rig import Rig

_BLOCK_TICKS = 1024  # NumPy takes hardly longer over these than over one


class Totals(NamedTuple):
    error: Indices
    effort: Indices
    worst_late_s: float


UNKNOWN = Totals(Indices(*[math.nan] * 4), Indices(*[math.nan] * 4), math.nan)


class Tally:
    """One of a recorder's followers."""

    def __init__(self, rig: Rig) -> None:
        self._layout, self._period = Layout(rig), rig.sample_time
        self._waiting = bytearray()
        self._last_error, self._last_effort = np.zeros(rig.n_outputs), np.array(rig.operating_point.efforts)
        self._error, self._effort, self._worst_late_s = Indices(), Indices(), 0.0

    def add_rows(self, block: bytes) -> None:
        self._waiting += block
        if len(self._waiting) >= _BLOCK_TICKS * 8 * len(self._layout.names):
            self._add_up()

    def add_event(self, kind: str, tick: int, message: str, **fields: Any) -> None:
        if kind == "end" and self._waiting:
            self._add_up()

    def totals(self) -> Totals:
        """Right once the run has ended."""
        return Totals(self._error, self._effort, self._worst_late_s)

    def _add_up(self) -> None:
        columns, block = self._layout.columns, np.frombuffer(self._waiting).reshape(-1, len(self._layout.names))
        self._waiting = bytearray()
        times, error, effort = block[:, 0], block[:, columns["r"]] - block[:, columns["y"]], block[:, columns["u"]]
        self._error.add(times, error, self._last_error, self._period)
        self._effort.add(times, effort, self._last_effort, self._period)
        self._last_error, self._last_effort = error[-1], effort[-1]
        self._worst_late_s = max(self._worst_late_s, float(block[:, columns["late"]].max()))
