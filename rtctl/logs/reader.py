"""Reading our logs, whether finished, cut short or still growing."""

import json
import operator
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from mcap.exceptions import EndOfFile, McapError
from mcap.records import Channel, Footer, McapRecord, Message, Metadata, Schema
from mcap.stream_reader import CRCValidationError, StreamReader

from rtctl.controller.runnable import RunnableController
from rtctl.errors import InputError
from rtctl.files import PathLike, unreadable
from rtctl.logs.container import MAGIC
from rtctl.logs.layout import EVENTS_TOPIC, FORMAT, HEADER_NAME, TICKS_TOPIC, VERSION, Layout, signal_of
from rtctl.lti.arrays import Array
from rtctl.rig.documents import check_version
from rtctl.rig.rig import Extra, Rig
from rtctl.rig.sensors import extra_sensors

MAX_RECORD_BYTES = 64 * 2**20  # twice the largest controller file, which the header holds
_ROWS_PER_BLOCK = 4096


class MissingColumnError(InputError, KeyError):
    def __init__(self, source: str, name: str, names: Sequence[str]) -> None:
        super().__init__(source, name, names)

    def __str__(self) -> str:
        source, name, names = self.args
        return f"{source} has no column '{name}'. It has {', '.join(names)}."


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """A run, tick by tick. `log["y"]` is a column by its name, and `log.signal("y")` has a column for each channel."""

    source: str
    rig: Rig
    header: dict[str, Any]
    rows: Array
    events: tuple[dict[str, Any], ...]
    damage: str | None = None
    stored_names: Sequence[str] = ()  # of the columns of `rows`, if they are not the rig's Layout

    def __repr__(self) -> str:
        return f"<Log {self.source}, {len(self.rows)} ticks of {', '.join(self.names)}>"

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Array:
        return self.rows[:, self._index(name)]

    def signal(self, name: str) -> Array:
        if name in self._layout.columns:
            channels = self._layout.names[self._layout.columns[name]]
        else:
            channels = [column for column in self.names if signal_of(column) == name] or [name]
        indices = [self._index(channel) for channel in channels]
        first, end = indices[0], indices[-1] + 1
        return self.rows[:, slice(first, end) if indices == [*range(first, end)] else indices]  # a slice copies nothing

    def rows_in_layout(self) -> Array:
        """The rows as a run writes them, with NaN in any column that this log lacks."""
        absent = np.full(len(self), np.nan)
        return np.column_stack([self[name] if name in self.names else absent for name in self._layout.names])

    def _index(self, name: str) -> int:
        if name not in self.names:
            raise MissingColumnError(self.source, name, self.names)
        return self.names.index(name)

    @cached_property
    def names(self) -> list[str]:
        return list(self.stored_names or self._layout.names)

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.rig)

    @cached_property
    def runnable(self) -> RunnableController | None:
        """What ran from tick 0. None for an open loop, or a step function of the user's."""
        return RunnableController.from_dict(self.header["law"], self.source) if self.header.get("law") else None

    @cached_property
    def extra_sensors(self) -> Extra:
        """Those with no set-point that any of the run's controllers read, or its step function."""
        laws = [self.header.get("law"), *(event.get("law") for event in self.events)]
        records = [self.header, *(law.get("controller") for law in laws if isinstance(law, dict))]
        named = (record.get("sensors") for record in records if isinstance(record, dict))
        return tuple(sorted({sensor for sensors in named for sensor in extra_sensors(self.rig, sensors)}))

    @property
    def ending(self) -> dict[str, Any] | None:
        """The last event, or None if the run was killed."""
        return next((event for event in reversed(self.events) if event["kind"] == "end"), None)

    @property
    def trip(self) -> str | None:
        """The cause as stored, which a later release may have added."""
        return self.ending.get("cause") if self.ending else None

    @property
    def notes(self) -> list[str]:
        """What a reader should know before trusting it."""
        if self.damage or self.ending is None:
            return [self.damage or f"{self.source} stops after {len(self)} ticks: its run was killed or is going on."]
        return [f"The run tripped: {self.ending['message']}"] if self.trip else []


class LogReader:
    """Each call of `read_more` takes what has been written since the last."""

    def __init__(self, path: PathLike) -> None:
        self._path, self._offset = path, 0
        self._header: dict[str, Any] = {}
        self._rig: Rig | None = None
        self._topics: dict[int, str] = {}
        self._schemas: dict[int, bytes] = {}
        self._names: list[str] = []
        self._ticks, self._damage, self._has_bad_row = 0, "", False
        self.finished = False

    def read_more(self) -> Log:
        blocks: list[Array] = []
        events: list[dict[str, Any]] = []
        messages: list[bytes] = []
        try:
            with Path(self._path).open("rb") as stream:
                if stream.read(len(MAGIC)) != MAGIC:
                    raise InputError(f"{self._path}: not an rtctl log. Those come from 'rtctl run -o RUN.mcap'.")
                stream.seek(self._offset)
                resumed = self._offset > 0
                reader = StreamReader(stream, resumed, validate_crcs=not resumed, record_size_limit=MAX_RECORD_BYTES)
                for record in () if self.finished else reader.records:
                    self._take(record, messages, events)
                    self._offset = stream.tell()
                    if len(messages) == _ROWS_PER_BLOCK:
                        blocks.append(self._decode(messages))
                        messages = []
        except OSError as error:
            raise unreadable(self._path, error) from None
        except (EndOfFile, struct.error):
            pass  # cut short: whatever came before is whole
        except InputError:
            raise
        except CRCValidationError:
            self._note_damage("fails its checksum, so it was changed after the run")
        except (McapError, ValueError, KeyError, TypeError, RecursionError, MemoryError):
            self._note_damage(f"is damaged after byte {self._offset}, and is read only that far")
        if self._rig is None:
            raise InputError(f"{self._path}: it has no rtctl header, so another tool wrote it or its start is damaged.")
        rows = np.vstack([*blocks, self._decode(messages)])
        return Log(str(self._path), self._rig, self._header, rows, tuple(events), self._damage or None, self._names)

    def _take(self, record: McapRecord, messages: list[bytes], events: list[dict[str, Any]]) -> None:
        if isinstance(record, Message):
            topic = self._topics[record.channel_id]
            if topic == TICKS_TOPIC and self._rig:
                messages.append(record.data)
            elif topic == EVENTS_TOPIC:
                event = json.loads(record.data)
                events.append(
                    event | {"kind": str(event["kind"]), "tick": int(event["tick"]), "message": str(event["message"])}
                )
        elif isinstance(record, Channel):
            self._topics[record.id] = record.topic
            if record.topic == TICKS_TOPIC:
                self._names = _numeric_properties(self._schemas[record.schema_id])
        elif isinstance(record, Schema):
            self._schemas[record.id] = record.data
        elif isinstance(record, Metadata) and record.name == HEADER_NAME:
            self._header = {key: json.loads(value) for key, value in record.metadata.items()}
            if self._header["format"] == FORMAT:
                check_version(self._header["version"], VERSION, self._path)
                self._rig = Rig(dict(self._header["rig"]), str(self._path))
                self._names = Layout(self._rig).names  # for a log that is cut before its schema
        elif isinstance(record, Footer):
            self.finished = True

    def _decode(self, messages: list[bytes]) -> Array:
        """Rows after a damaged one are dropped, since their tick numbers are unknown."""
        values, none = operator.itemgetter(*self._names), np.zeros((0, len(self._names)))
        if self._has_bad_row:
            return none
        try:
            rows = np.array([values(row) for row in json.loads(b"[" + b",".join(messages) + b"]")], dtype=float)
        except (ValueError, KeyError, TypeError, RecursionError, OverflowError):
            if len(messages) > 1:
                return np.vstack([self._decode([message]) for message in messages])
            self._note_damage(f"is damaged at tick {self._ticks}, and is read only that far")
            self._has_bad_row = True
            return none
        self._ticks += len(rows)
        return rows.reshape(-1, len(self._names))

    def _note_damage(self, what: str) -> None:
        self._damage = self._damage or f"{self._path} {what}."
        self.finished = True


def _numeric_properties(schema: bytes) -> list[str]:
    properties = dict(json.loads(schema)["properties"])
    if properties["t"]["type"] != "number":
        raise ValueError("the ticks have no time")
    return [name for name, about in properties.items() if about["type"] not in ("string", "array", "object")]


def is_own_log(path: PathLike) -> bool:
    try:
        with Path(path).open("rb") as stream:
            return stream.read(len(MAGIC)) == MAGIC
    except OSError as error:
        raise unreadable(path, error) from None


def read_log(log: Log | PathLike) -> Log:
    """The log that `rtctl run` wrote, or as much as there is of it. See its `notes`."""
    return log if isinstance(log, Log) else LogReader(log).read_more()
