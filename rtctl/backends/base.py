"""What the loop asks of a device, and of a clock."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, Protocol

Verdict = Literal["ok", "note", "warning", "failed"]


class Clock(Protocol):
    def start(self, check_stop: Callable[[], None]) -> None:
        """Tick 0 is due now. A wait calls `check_stop`, which may raise, at least every few hundredths of a second."""

    def wait(self, tick: int) -> float:
        """Returns when the tick is due, with how late it is by then, in seconds."""


class Backend(ABC):
    """A run calls `open`, then `start`, then `read` and `write` once a tick, and always `close`.

    Values are in the rig's true units. Before the start, raise DeviceError; after it, TripError.
    """

    simulated = False  # true only if nothing can move; such a run may be forced, and rides out any gap
    delay_ticks = 0  # between a sample and the moment that its command acts
    clock: Clock | None = None  # for a device that paces the loop itself
    watchdog_s: float | None = None  # how soon the device switches off by itself when the commands stop; None if never
    present_efforts: Sequence[float] | None = None  # what has been acting on the rig before tick 0, if that is known
    applies_polarity = False  # true if it signs its readings by `sensor.polarity`, which hardware must then state
    caution: str | None = None  # a danger of this device, which `rtctl check` and the question before a run state

    def open(self) -> None:  # noqa: B027 (optional)
        """Connects, which may be slow, with the output off. The attributes above are right after this."""

    def start(self) -> None:  # noqa: B027 (optional)
        """Switches the output on. Tick 0 follows at once."""

    @abstractmethod
    def read(self, tick: int) -> Sequence[float] | None:
        """Every sensor, or None if this sample was lost. A missed tick is neither read nor written."""

    @abstractmethod
    def write(self, efforts: Sequence[float]) -> None:
        """Holds these until the next write. They are finite and within the rig's limits."""

    @abstractmethod
    def close(self) -> None:
        """Puts out the rig's `off` effort before anything else. It may be called twice, or after `open` failed."""

    def round_trips_s(self, count: int) -> list[float] | None:
        """For `rtctl check`, between `open` and `start`: how long each of `count` ticks' exchanges takes."""
        return None

    def slow_link_remedy(self, round_trip_s: float) -> str:
        """What `rtctl check` advises when the typical round trip is too long for the sample time."""
        return "Use a quicker link, or sample more slowly."

    def findings(self) -> Iterable[tuple[str, Verdict, str]]:
        """For `rtctl check`, between `open` and `start`: the topic, verdict and text of each line that it adds."""
        return ()

    def held_efforts(self) -> list[float] | None:
        """For the backend suite: what the outputs really hold, even after `close`. None if it cannot tell."""
        return None
