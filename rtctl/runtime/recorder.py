"""What becomes of each tick's row: the log, the running indices and, if asked, arrays in memory."""

import itertools
from typing import Any

import numpy as np

from rtctl.logs.indices import Indices
from rtctl.logs.layout import Layout
from rtctl.logs.writer import LogWriter
from rtctl.lti.arrays import Array
from rtctl.rig.rig import Rig
from rtctl.runtime.loop import Row

_TALLY_INTERVAL_S = 0.05


class Recorder:
    """The loop appends to `fresh`, and `flush` takes from it in the slack between ticks."""

    def __init__(self, rig: Rig, *, keep: bool) -> None:
        self._rig, self._keep = rig, keep
        self.writer: LogWriter | None = None
        self._layout = Layout(rig)
        self._tally_ticks = min(64, _TALLY_INTERVAL_S / rig.sample_time_s)
        self._untallied: list[Row] = []
        self._blocks: list[Array] = [np.zeros((0, len(self._layout.names)))]
        self._last_error, self._last_effort = np.zeros(rig.n_outputs), np.array(rig.operating_point.efforts)
        self.fresh: list[Row] = []
        self.latest: Row | None = None
        self.events: list[dict[str, Any]] = []
        self.ticks = self.missed = 0
        self.worst_late_s = 0.0
        self.error, self.effort = Indices(), Indices()

    def flush(self, *, everything: bool = False) -> None:
        if self.fresh:
            self.latest = self.fresh[-1]
            self.ticks += len(self.fresh)
            self._untallied += self.fresh
            self.fresh.clear()
        if self._untallied and (everything or len(self._untallied) >= self._tally_ticks):
            self._tally()

    def event(self, kind: str, message: str, **fields: Any) -> None:
        """Something that happened before the next tick."""
        self.flush(everything=True)
        self.events.append({"kind": kind, "tick": self.ticks, "message": message, **fields})
        if self.writer:
            self.writer.add_event(kind, self.ticks, message, **fields)

    def rows(self) -> Array:
        """Those kept so far. Any thread may ask."""
        return np.vstack(self._blocks[:])

    def _tally(self) -> None:
        columns, width = self._layout.columns, len(self._layout.names)
        block = np.fromiter(itertools.chain.from_iterable(self._untallied), float, width * len(self._untallied))
        block = block.reshape(-1, width)
        self._untallied.clear()
        if self.writer:
            self.writer.add_rows(block)
        times, error, effort = block[:, 0], block[:, columns["r"]] - block[:, columns["y"]], block[:, columns["u"]]
        self.error.add(times, error, self._last_error, self._rig.sample_time)
        self.effort.add(times, effort, self._last_effort, self._rig.sample_time)
        self._last_error, self._last_effort = error[-1], effort[-1]
        self.missed += int(block[:, columns["missed"]].sum())
        self.worst_late_s = max(self.worst_late_s, float(block[:, columns["late"]].max()))
        if self._keep:
            self._blocks.append(block)
