"""What becomes of each tick's row: the log, the running indices and, if asked, arrays in memory."""

import itertools
import operator
import struct
from typing import Any, Protocol

import numpy as np

from rtctl.logs.indices import Indices
from rtctl.logs.layout import Layout
from rtctl.lti.arrays import Array
from rtctl.rig.rig import Rig
from rtctl.runtime.loop import Row

_PASS_INTERVAL_S = 0.005
_TALLY_TICKS = 2048  # NumPy takes hardly longer over these than over one, and between two ticks that is long enough


class Follower(Protocol):
    """It gets every row, packed as doubles, and every event, in their order. A LogWriter is one."""

    def add_rows(self, block: bytes) -> None: ...

    def add_event(self, kind: str, tick: int, message: str, **fields: Any) -> None: ...


class Recorder:
    """The loop appends to `fresh`, and `flush` takes from it in the slack between ticks."""

    def __init__(self, rig: Rig, *, keep: bool) -> None:
        self._rig, self._keep, self._layout = rig, keep, Layout(rig)
        self.followers: list[Follower] = []
        self._row = struct.Struct(f"{len(self._layout.names)}d")
        self._pass_bytes = _PASS_INTERVAL_S / rig.sample_time_s * self._row.size
        self._missed_of = operator.itemgetter(self._layout.columns["missed"].start)
        self._unpassed, self._untallied = b"", bytearray()
        self._kept: list[bytes] = []
        self._last_error, self._last_effort = np.zeros(rig.n_outputs), np.array(rig.operating_point.efforts)
        self.fresh: list[Row] = []
        self.latest: Row | None = None
        self.events: list[dict[str, Any]] = []
        self.ticks = self.missed = 0
        self.worst_late_s = 0.0
        self.error, self.effort = Indices(), Indices()

    def flush(self, *, everything: bool = False) -> None:
        """The indices and `worst_late_s` are up to date only after `everything`."""
        if fresh := self.fresh:
            self.latest = fresh[-1]
            self.ticks += len(fresh)
            self.missed += int(sum(map(self._missed_of, fresh)))
            self._unpassed += b"".join(itertools.starmap(self._row.pack, fresh))
            fresh.clear()
        if everything or len(self._unpassed) >= self._pass_bytes:
            self._pass_on()
        if everything or len(self._untallied) >= _TALLY_TICKS * self._row.size:
            self._tally()

    def add_packed(self, block: bytes) -> None:
        """Rows from the recorder of which this is a copy."""
        self.fresh += self._row.iter_unpack(block)
        self.flush()

    def event(self, kind: str, message: str, **fields: Any) -> None:
        """Something that happened before the next tick."""
        self.flush()
        self._pass_on()
        self.events.append({"kind": kind, "tick": self.ticks, "message": message, **fields})
        for follower in self.followers:
            follower.add_event(kind, self.ticks, message, **fields)

    def rows(self) -> Array:
        """Those kept so far. Any thread may ask."""
        return self._as_array(bytearray().join(self._kept[:]))

    def _as_array(self, packed: bytearray) -> Array:
        return np.frombuffer(packed).reshape(-1, len(self._layout.names))

    def _pass_on(self) -> None:
        if block := self._unpassed:
            self._unpassed = b""
            self._untallied += block
            if self._keep:
                self._kept.append(block)
            for follower in self.followers:
                follower.add_rows(block)

    def _tally(self) -> None:
        if not self._untallied:
            return
        columns, block, self._untallied = self._layout.columns, self._as_array(self._untallied), bytearray()
        times, error, effort = block[:, 0], block[:, columns["r"]] - block[:, columns["y"]], block[:, columns["u"]]
        self.error.add(times, error, self._last_error, self._rig.sample_time)
        self.effort.add(times, effort, self._last_effort, self._rig.sample_time)
        self._last_error, self._last_effort = error[-1], effort[-1]
        self.worst_late_s = max(self.worst_late_s, float(block[:, columns["late"]].max()))
