"""What becomes of each tick's row: it is packed, kept in memory if asked, and passed on in blocks."""

import itertools
import operator
import struct
from typing import Any, Protocol

import numpy as np

from rtctl.logs.layout import Layout
from rtctl.lti.arrays import Array
from rtctl.rig.rig import Rig
from rtctl.runtime.loop import Row

_BLOCK_S, _MOST_BLOCK_TICKS = 0.005, 16  # a longer block takes more of one tick's slack to pass on


class Follower(Protocol):
    """It gets every row, packed as doubles, and every event, in their order. A LogWriter is one."""

    def add_rows(self, block: bytes) -> None: ...

    def add_event(self, kind: str, tick: int, message: str, **fields: Any) -> None: ...


class Recorder:
    """The loop appends to `fresh`, and `flush` takes from it in the slack between ticks."""

    def __init__(self, rig: Rig, *, keep: bool) -> None:
        layout = Layout(rig)
        self._keep, self._width = keep, len(layout.names)
        self._row = struct.Struct(f"{self._width}d")
        self._missed_of = operator.itemgetter(layout.columns["missed"].start)
        self._block_ticks = min(_MOST_BLOCK_TICKS, _BLOCK_S / rig.sample_time_s)
        self._waiting: list[bytes] = []  # a row each
        self._kept: list[bytes] = []
        self.followers: list[Follower] = []
        self.fresh: list[Row] = []
        self.latest: Row | None = None
        self.events: list[dict[str, Any]] = []
        self.ticks = self.missed = 0

    def flush(self) -> None:
        if fresh := self.fresh:
            self.latest = fresh[-1]
            self.ticks += len(fresh)
            self.missed += int(sum(map(self._missed_of, fresh)))
            self._waiting += itertools.starmap(self._row.pack, fresh)
            fresh.clear()
            if len(self._waiting) >= self._block_ticks:
                self._pass_on()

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
        return np.frombuffer(bytearray().join(self._kept[:])).reshape(-1, self._width)

    def _pass_on(self) -> None:
        if block := b"".join(self._waiting):
            self._waiting.clear()
            if self._keep:
                self._kept.append(block)
            for follower in self.followers:
                follower.add_rows(block)
