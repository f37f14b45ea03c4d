"""Bytes on their way to the disk, so that a slow disk holds up a thread of its own and no tick."""

import contextlib
import os
import threading
import time
from collections import deque
from typing import BinaryIO

from rtctl.errors import TripError
from rtctl.safety.causes import TripCause

CAPACITY_BYTES = 16 * 2**20
_FLUSH_INTERVAL_S = 0.025
_SYNC_INTERVAL_S = 1.0
_CLOSE_TIMEOUT_S = 10.0


class Spool:
    """A write-only stream with a bounded buffer. It owns the unbuffered file that it is given."""

    def __init__(self, file: BinaryIO, capacity_bytes: int = CAPACITY_BYTES) -> None:
        self._file, self._capacity_bytes = file, capacity_bytes
        self._pieces: deque[bytes] = deque()
        self._taken_bytes = self._stored_bytes = 0
        self._error: OSError | None = None
        self._closing = threading.Event()
        # Syncing can take longer than the 0.2 s that a killed run may lose, so it has a thread of its own.
        self._syncer = threading.Thread(target=self._sync_now_and_then, name="rtctl log sync", daemon=True)
        self._storer = threading.Thread(target=self._store_now_and_then, name="rtctl log", daemon=True)
        self.threads = (self._syncer, self._storer)
        for thread in self.threads:
            thread.start()

    def write(self, data: bytes) -> None:
        self._pieces.append(data)
        self._taken_bytes += len(data)

    def check(self, *, wait: bool = False) -> None:
        """Trips if the disk has failed or fallen too far behind. With `wait`, lets it catch up first."""
        while wait and not self._error and self._taken_bytes - self._stored_bytes > self._capacity_bytes // 16:
            stored_before, deadline = self._stored_bytes, time.monotonic() + _CLOSE_TIMEOUT_S
            while stored_before == self._stored_bytes and not self._error and time.monotonic() < deadline:
                time.sleep(0.005)
            wait = stored_before != self._stored_bytes
        if self._error:
            raise TripError(
                TripCause.LOG_ERROR, f"The log cannot be written ({self._error.strerror}). Free some disk space."
            )
        if self._taken_bytes - self._stored_bytes > self._capacity_bytes:
            raise TripError(
                TripCause.LOG_OVERFLOW, "The disk fell too far behind the run. Log to a quicker, local disk."
            )

    def close(self) -> None:
        """Stores the rest, and trips if that fails."""
        self._closing.set()
        self._storer.join(_CLOSE_TIMEOUT_S)
        self._capacity_bytes = 0
        self.check()

    def _store_now_and_then(self) -> None:
        try:
            while not self._closing.wait(_FLUSH_INTERVAL_S):
                self._store()
            self._store()
            self._syncer.join()
            self._sync()
        except OSError as error:
            self._error = error
        self._closing.set()
        self._syncer.join()
        with contextlib.suppress(OSError):
            self._file.close()

    def _store(self) -> None:
        data = memoryview(b"".join([self._pieces.popleft() for _ in range(len(self._pieces))]))
        while data:
            written = self._file.write(data)
            self._stored_bytes += written
            data = data[written:]

    def _sync_now_and_then(self) -> None:
        while not self._closing.wait(_SYNC_INTERVAL_S):
            self._sync()

    def _sync(self) -> None:
        with contextlib.suppress(OSError):  # pipes and some network drives cannot
            os.fsync(self._file.fileno())
