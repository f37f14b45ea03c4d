"""Writing a run's log: blocks of rows and single events become JSON messages in MCAP chunks."""

import json
import platform
import time
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np
import orjson
from mcap.records import Metadata
from numpy.typing import NDArray

from rtctl.file_lock import lock_for_writing
from rtctl.files import PathLike, already_exists, being_written, unwritable
from rtctl.logs.container_writer import ContainerWriter, message_heads
from rtctl.logs.layout import (
    CHECKSUM_KEY,
    EVENTS_TOPIC,
    FORMAT,
    HEADER_NAME,
    TICKS_TOPIC,
    VERSION,
    Layout,
    header_checksum,
)
from rtctl.logs.spool import Spool
from rtctl.lti.arrays import Array
from rtctl.rig.rig import Rig
from rtctl.version import __version__

CALL_INTERVAL_S = 0.05
CHUNK_INTERVAL_S = 0.1  # with the interval above, it leaves the disk 0.05 s of the 0.2 s that a killed run may lose
CHUNK_TICKS = 2048
_TICKS_CHANNEL, _EVENTS_CHANNEL = 1, 2
_LAST_STAMP_NS = 2**63  # the year 2262, as far as viewers count


def create_log_file(path: PathLike, *, overwrite: bool = False) -> BinaryIO:
    """An empty, unbuffered file. No other rtctl replaces it until it is closed, or this process dies."""
    try:
        file = open(path, "ab" if overwrite else "xb", buffering=0)  # noqa: PTH123, SIM115 (the caller closes it)
        try:
            if not lock_for_writing(file):
                raise being_written(path)
            if file.seekable() and file.tell():
                file.truncate(0)
        except BaseException:
            file.close()
            raise
    except FileExistsError:
        raise already_exists(path) from None
    except OSError as error:
        raise unwritable(path, error) from None
    return file


class LogWriter:
    """Encodes rows a block at a time, in whichever one thread calls it. Only the spool's thread waits for the disk.

        writer = LogWriter(Spool(create_log_file(path)), rig, header)
        writer.add_rows(block)                   # any number of rows, or none
        writer.add_event("hold", tick, message)  # after the rows before `tick`, and before the rest
        writer.spool.check()                     # trips if the disk has failed or fallen behind
        writer.close()

    A block is a float64 array with a row for each tick, in Layout's order, or the same as packed bytes. It is copied,
    so it may be a view of a ring buffer. Rows wait until a chunk is due, by CHUNK_INTERVAL_S or CHUNK_TICKS, and only
    the call that finds it due takes any time. For a kill to lose at most 0.2 s, call `add_rows` every CALL_INTERVAL_S,
    or after each tick where those are further apart. A run that is not paced is quickest with blocks of CHUNK_TICKS.

    `names` and `start_ns` are for the copy of a stored log, which keeps its columns and its time stamps.
    """

    def __init__(
        self, spool: Spool, rig: Rig, header: Mapping[str, Any], names: Sequence[str] = (), start_ns: int | None = None
    ) -> None:
        self.spool = spool
        self._tick_ns = rig.sample_time_s * 1e9
        self._start_ns = time.time_ns() if start_ns is None else start_ns
        self._ticks, self._waiting, self._due_s = 0, bytearray(), 0.0
        names = names or Layout(rig).names
        self._keys = [(b"," if i else b"{") + orjson.dumps(name) + b":" for i, name in enumerate(names)]
        self._chunk_bytes = CHUNK_TICKS * len(names) * 8
        versions = {"rtctl": __version__, "python": platform.python_version(), "numpy": np.__version__}
        about = {"format": FORMAT, "version": VERSION, "versions": versions, "rig": rig.to_dict(), **header}
        texts = {key: json.dumps(value) for key, value in about.items()}
        schemas = {
            TICKS_TOPIC: ("rtctl.ticks", _schema(dict.fromkeys(names, "number"))),
            EVENTS_TOPIC: ("rtctl.events", _schema({"kind": "string", "tick": "integer", "message": "string"})),
        }
        metadata = Metadata(HEADER_NAME, texts | {CHECKSUM_KEY: header_checksum(texts)})
        self._container = ContainerWriter(spool.write, f"rtctl {__version__}", metadata, schemas)

    def add_rows(self, block: Array | bytes | bytearray | memoryview) -> None:
        self._waiting += block.astype(float, copy=False).tobytes() if isinstance(block, np.ndarray) else block
        if len(self._waiting) >= self._chunk_bytes or time.monotonic() >= self._due_s:
            self.flush()

    def add_event(self, /, kind: str, tick: int, message: str, **fields: Any) -> None:
        self.flush()
        text = json.dumps({"kind": kind, "tick": tick, "message": message, **fields}).encode()
        heads = message_heads(_EVENTS_CHANNEL, tick, self._stamps_ns(tick, 1), np.array([len(text)]))
        self._container.add_chunk(heads.tobytes() + text, heads)

    def flush(self) -> None:
        """Hands the waiting rows to the spool, whether or not a chunk is due."""
        if self._waiting:
            rows, self._waiting = np.frombuffer(self._waiting).reshape(-1, len(self._keys)), bytearray()
            self._due_s = time.monotonic() + CHUNK_INTERVAL_S
            for start in range(0, len(rows), CHUNK_TICKS):
                self._add_chunk(rows[start : start + CHUNK_TICKS])

    def close(self) -> None:
        self.flush()
        self._container.finish()
        self.spool.close()

    def _add_chunk(self, rows: Array) -> None:
        # As "1.0,2.0],[3.0,4.0]", in the fewest digits that read back to the bit. What is not finite is null.
        numbers = orjson.dumps(rows, option=orjson.OPT_SERIALIZE_NUMPY)[2:-1]
        row_ends = np.flatnonzero(np.frombuffer(numbers, np.uint8) == ord("]"))
        digits = np.diff(row_ends, prepend=-len("],[")) - len("],[") - (len(self._keys) - 1)
        data_bytes = digits + sum(map(len, self._keys)) + len("}")
        heads = message_heads(_TICKS_CHANNEL, self._ticks, self._stamps_ns(self._ticks, len(rows)), data_bytes)
        # Each separator makes way for the next key, and a row's first key follows its message's head.
        fillings = [b"", *self._keys] * len(rows)
        fillings[:: len(self._keys) + 1] = heads.view(f"V{heads.itemsize}").tolist()
        template = b"%b%b" + numbers[:-1].replace(b"],[", b"}%b%b").replace(b",", b"%b") + b"}"
        self._container.add_chunk(template % tuple(fillings), heads)
        self._ticks += len(rows)

    def _stamps_ns(self, first_tick: int, count: int) -> NDArray[np.uint64]:
        since_start_ns = np.rint((float(first_tick) + np.arange(count)) * self._tick_ns).clip(0, _LAST_STAMP_NS)
        return np.minimum(since_start_ns.astype(np.uint64) + min(self._start_ns, _LAST_STAMP_NS - 1), _LAST_STAMP_NS)


def _schema(types: Mapping[str, str]) -> bytes:
    return json.dumps({"type": "object", "properties": {name: {"type": kind} for name, kind in types.items()}}).encode()
