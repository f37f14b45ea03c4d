"""The host's side of the protocol: numbered requests, and the answers that belong to them."""

import random
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from firmware_bridge import messages
from firmware_bridge.frames import SEQUENCE_MASK, Decoder, Frame, encode, wire_time_s
from firmware_bridge.messages import Identity, Layouts, Status
from firmware_bridge.ports import BOOT_S, Port

RETRY_S = 0.04  # longer than a USB adapter's usual delay
_SOONEST_RETRY_S = 0.001
_USUAL_ANSWER_BYTES = 16

# How long HELLO is repeated, and how long the host then listens in silence. A Mega's bootloader that has heard a byte
# starts the sketch only after nine seconds with none.
_GREETINGS_S = ((0.0, BOOT_S), (1.0, 10.0), (1.0, 0.0))


class Link:
    """Requests are numbered without end here, and by their last 16 bits on the wire.

    A port's failure is an OSError, and a device's silence a TimeoutError.
    """

    identity: Identity
    layouts: Layouts

    def __init__(self, port: Port, now: Callable[[], float] = time.perf_counter, baud_rate: int = 115_200) -> None:
        self.port, self.now, self._baud_rate = port, now, baud_rate
        self.decoder = Decoder()
        self.overdue_s = RETRY_S / 4  # when an answer is so slow that it is worth asking after
        self._arrived: deque[Frame] = deque()
        self._number = random.getrandbits(16)  # so that an answer to an earlier host is not taken for ours

    def greet(self) -> None:
        """Changes nothing on the device. It takes up to 14 s, since opening a port may reset a board."""
        self.identity, self._number = Identity.unpack(self._await_identity())
        self.layouts = Layouts(self.identity)
        self._arrived.clear()

    def request(self, kind: int, payload: bytes, patience_s: float) -> Status:
        """For the messages that STATUS answers. Each is harmless if it arrives twice."""
        return self.layouts.unpack_status(self._ask(kind, payload, messages.STATUS, patience_s, self.next_number))

    def send(self, kind: int, payload: bytes = b"") -> int:
        self._number += 1
        self.port.write(encode(kind, self._number, payload))
        return self._number

    def note_round_trip(self, seconds: float) -> None:
        self.overdue_s += (min(_SOONEST_RETRY_S + 3 * seconds, RETRY_S) - self.overdue_s) / 8

    @property
    def next_number(self) -> int:
        return self._number + 1

    def receive(self, since: int, deadline_s: float) -> Frame | None:
        """The next frame that answers request `since` or a later one, with that request's number."""
        overdue = False
        while True:
            while self._arrived:
                kind, sequence, payload = self._arrived.popleft()
                number = self._number - (self._number - sequence & SEQUENCE_MASK)
                if number >= since:
                    return kind, number, payload
            if overdue:
                return None
            spare_s = deadline_s - self.now()
            overdue = spare_s <= 0  # one more look, in case it was the host that was held up
            self._arrived.extend(self.decoder.feed(self.port.read(0.0 if overdue else spare_s)))

    def retry_s(self, payload_bytes: int) -> float:
        """How long to wait before asking again, so that retries never pile up on a slow wire."""
        return RETRY_S + sum(wire_time_s(size, self._baud_rate) for size in (payload_bytes, _USUAL_ANSWER_BYTES))

    def _await_identity(self) -> bytes:
        first = self.next_number
        for asking_s, listening_s in _GREETINGS_S:
            with suppress(TimeoutError):
                return self._ask(messages.HELLO, b"", messages.IDENTITY, asking_s, first)
            if (payload := self._answer(messages.IDENTITY, first, listening_s)) is not None:
                return payload
        raise TimeoutError("the device does not answer")

    def _ask(self, kind: int, payload: bytes, answer: int, patience_s: float, first: int) -> bytes:
        give_up_s = self.now() + patience_s
        while True:
            self.send(kind, payload)
            if (found := self._answer(answer, first, self.retry_s(len(payload)))) is not None:
                return found
            if self.now() > give_up_s:
                raise TimeoutError("the device does not answer")

    def _answer(self, kind: int, since: int, patience_s: float) -> bytes | None:
        deadline_s = self.now() + patience_s
        while frame := self.receive(since, deadline_s):
            if frame[0] == kind:
                return frame[2]
        return None
