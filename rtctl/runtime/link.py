"""Messages between two of our processes, over a pair of pipes. Sending never waits for the other side."""

import errno
import io
import os
import pickle
import select
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import IO, Any

Message = tuple[Any, ...]  # a word that says what it is, and then its contents
GONE: Message = ("gone",)  # the last that is ever received

_PIECE_BYTES = getattr(select, "PIPE_BUF", 1024)  # a pipe takes this much whole, or not at all


class Link:
    """Any thread may send, and so may a signal's handler. One thread receives."""

    def __init__(self, incoming: IO[bytes], outgoing: io.FileIO) -> None:
        self._incoming, self._outgoing = incoming, outgoing
        self._pieces: deque[bytes] = deque()
        self._writing = threading.Lock()
        _never_block(outgoing.fileno())

    @property
    def backlog_bytes(self) -> int:
        """At most this much waits for room in the pipe."""
        return len(self._pieces) * _PIECE_BYTES

    def send(self, *message: object) -> None:
        data = pickle.dumps(message)
        self._pieces.extend([data[start : start + _PIECE_BYTES] for start in range(0, len(data), _PIECE_BYTES)])
        self.push()

    def push(self) -> None:
        """Writes as much of the backlog as the pipe has room for."""
        try:
            if self._pieces and self._writing.acquire(blocking=False):
                try:
                    while self._pieces and self._write(self._pieces.popleft()):
                        pass
                finally:
                    self._writing.release()
        except BaseException:  # Ctrl-C may have cost a piece, and no request to stop would then get through
            self.hang_up()
            raise

    def drain(self, patience_s: float) -> None:
        """Waits until all is written, or the other side has gone, or it has taken nothing for `patience_s`."""
        left, since_s = len(self._pieces), time.monotonic()
        while self._pieces and time.monotonic() - since_s < patience_s:
            time.sleep(0.001)
            self.push()
            if len(self._pieces) < left:
                left, since_s = len(self._pieces), time.monotonic()

    def receive(self) -> Message:
        try:
            message: Message = pickle.load(self._incoming)
        except (EOFError, OSError, pickle.UnpicklingError):  # the last is a message cut short by a kill
            self._incoming.close()
            return GONE
        return message

    def listen(self, take: Callable[[Message], None]) -> threading.Thread:
        """Hands every further message to `take`, in a thread. GONE comes last, also if `take` raises."""

        def keep_receiving() -> None:
            try:
                while (message := self.receive()) is not GONE:
                    take(message)
            finally:
                take(GONE)

        thread = threading.Thread(target=keep_receiving, name="rtctl link", daemon=True)
        thread.start()
        return thread

    def hang_up(self) -> None:
        self._outgoing.close()

    def _write(self, piece: bytes) -> bool:
        """False if the pipe is full."""
        try:
            written = self._outgoing.write(piece) or 0
        except (OSError, ValueError) as error:
            if getattr(error, "errno", None) != errno.ENOSPC:  # which is how Windows says that it is full
                return True  # the other side has gone, as the receiver will find
            written = 0
        if written < len(piece):
            self._pieces.appendleft(piece[written:])
        return written == len(piece)


def _never_block(descriptor: int) -> None:
    if sys.platform == "win32" and sys.version_info < (3, 12):
        import _winapi
        import msvcrt

        pipe_nowait = 1
        _winapi.SetNamedPipeHandleState(msvcrt.get_osfhandle(descriptor), pipe_nowait, None, None)
    else:
        os.set_blocking(descriptor, False)
