"""Encoding the log in a process of its own, for a loop that has too little time between its ticks."""

import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rtctl.errors import TripError
from rtctl.logs.spool import CAPACITY_BYTES, Spool
from rtctl.logs.writer import LogWriter, create_log_file
from rtctl.rig.rig import Rig
from rtctl.runtime.companion import Companion, portable
from rtctl.runtime.link import GONE, Link, Message
from rtctl.runtime.tally import UNKNOWN, Tally, Totals
from rtctl.safety.causes import TripCause

_PATIENCE_S = 15.0  # longer than the spool's own


class LogProcess:
    """Stands in for a LogWriter and a Tally. If this process is killed, the other one still finishes the file."""

    def __init__(self, path: Path, rig: Rig, header: Mapping[str, Any], *, overwrite: bool) -> None:
        self._companion = Companion(write_log, "the log")
        self._link, self._answered = self._companion.link, threading.Event()
        self._failure: BaseException | None = None
        self._totals = UNKNOWN
        try:
            self._link.send(path, overwrite, rig, header)
            self._link.drain(_PATIENCE_S)
            self._take(self._link.receive())
            self.check()
        except BaseException:
            self._companion.close(0.0)
            raise
        self._link.listen(self._take)

    def add_rows(self, block: bytes) -> None:
        self._link.send("rows", block)

    def add_event(self, kind: str, tick: int, message: str, **fields: Any) -> None:
        self._link.send("event", (kind, tick, message), fields)

    def totals(self) -> Totals:
        return self._totals

    def check(self) -> None:
        """Trips if the log has failed, or fallen too far behind."""
        if self._failure:
            raise self._failure
        self._link.push()
        if self._link.backlog_bytes > CAPACITY_BYTES:
            raise _behind()

    def close(self) -> None:
        self._link.send("close")
        self._link.drain(_PATIENCE_S)
        is_stored = not self._link.backlog_bytes and self._answered.wait(_PATIENCE_S)
        self._companion.close(1.0)
        if not is_stored:
            raise _behind()
        self.check()

    def _take(self, message: Message) -> None:
        match message:
            case ("failed", error):
                self._failure = self._failure or error
            case ("closed", totals):
                self._totals = totals
                self._answered.set()
            case ("gone",) if not self._answered.is_set():
                self._failure = self._failure or TripError(TripCause.LOG_ERROR, "The log's process has died.")
                self._answered.set()


def _behind() -> TripError:
    return TripError(TripCause.LOG_OVERFLOW, "The log fell too far behind the run. Close other programs.")


def write_log(link: Link) -> None:
    """The other process."""
    if (order := link.receive()) is GONE:
        return
    path, overwrite, rig, header = order
    try:
        writer = LogWriter(Spool(create_log_file(path, overwrite=overwrite)), rig, header)
    except Exception as error:
        link.send("failed", portable(error))
    else:
        link.send("opened")
        link.send("closed", _follow(link, writer, Tally(rig)))
    link.drain(_PATIENCE_S)


def _follow(link: Link, writer: LogWriter, tally: Tally) -> Totals:
    while (message := link.receive()) not in (GONE, ("close",)):
        for follower in (writer, tally):
            if message[0] == "rows":
                follower.add_rows(message[1])
            else:
                follower.add_event(*message[1], **message[2])
        _tell_any_trip(link, writer.spool.check)
    _tell_any_trip(link, writer.close)
    return tally.totals()


def _tell_any_trip(link: Link, action: Callable[[], None]) -> None:
    try:
        action()
    except TripError as trip:
        link.send("failed", trip)
