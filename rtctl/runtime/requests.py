"""Requests to stop a run, which may come from any thread or from a signal."""

from rtctl.errors import TripError
from rtctl.safety.causes import TripCause

ON_REQUEST = "Ended early, on request."
PROGRAM_ENDED = "The program that started the run has ended."


class StopRequestedError(Exception):
    """Without a cause, it is an ordinary end and no trip."""

    def __init__(self, cause: TripCause | None, message: str) -> None:
        super().__init__(message)
        self.trip = TripError(cause, message) if cause else None


class StopRequests:
    """The first ends the run, and may let it brake. The next cuts the braking short."""

    def __init__(self) -> None:
        self._requests: list[StopRequestedError] = []
        self._served = 0

    def add(self, cause: TripCause | None, message: str) -> None:
        self._requests.append(StopRequestedError(cause, message))

    @property
    def first(self) -> StopRequestedError | None:
        return self._requests[0] if self._requests else None

    @property
    def is_pending(self) -> bool:
        return len(self._requests) > self._served

    def check(self) -> None:
        if len(self._requests) > self._served:
            self._served += 1
            raise self._requests[self._served - 1]
