"""A device that speaks firmware_bridge's protocol, as plain input and output for the PC's loop."""

import math
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any

from firmware_bridge import messages
from firmware_bridge.link import RETRY_S, Link
from firmware_bridge.messages import TICK_NUMBER, Fault, Identity, ProtocolError, Refusal, State, Status, VersionError
from firmware_bridge.ports import Port, is_socket, open_port
from rtctl.backends import serial_setup
from rtctl.backends.base import Backend, Verdict
from rtctl.backends.edge_rate import judge_edge_rate
from rtctl.backends.loopback import limit_switch_trip
from rtctl.errors import DeviceError, TripError
from rtctl.rig.rig import Rig
from rtctl.safety.causes import TripCause

PATIENCE_S = 5.0  # for a simulator on a busy PC
_SAMPLE_SHARE = 0.5  # of a tick; with a request that may be half a tick late, the command still falls within the tick
_LONGEST_SAMPLE_WAIT_S = 0.5
_STOP_PATIENCE_S = 0.3
_ADAPTER_LATENCY_S = 0.004  # a round trip any longer is likely an adapter's buffering
_REST_S, _REST_COUNTS, _REST_SHARE = 0.25, 4, 0.005  # the last is of the travel


def list_ports() -> list[tuple[str, str]]:
    """The name and the description of each serial port."""
    try:
        from serial.tools.list_ports import comports  # which already calls the system

        return sorted((port.device, port.description) for port in comports())
    except Exception as error:  # of any kind, from the system's list of devices
        raise DeviceError(f"The serial ports cannot be listed ({error}). A port may still open by its name.") from None


class SerialBackend(Backend):
    """`lock_step` asks a simulator to move only as far as it is read."""

    applies_polarity = True
    link: Link
    identity: Identity
    watchdog_s: float

    def __init__(
        self,
        rig: Rig,
        url: str,
        *,
        lock_step: bool = False,
        connect: Callable[[str, int], Port] = open_port,
        now: Callable[[], float] = time.perf_counter,
    ) -> None:
        self.rig, self.url, self.lock_step = rig, url, lock_step
        self._max_lost, self._connect, self._now = rig.max_gap_ticks, connect, now
        self._is_open = self._is_ours = False
        self._last_status: Status | None = None

    def open(self) -> None:
        self._hang_up()
        with self.before_the_start():
            self.link, self._is_open = self._new_link(), True
            self._set_up()
            if not self._comes_to_rest(PATIENCE_S):
                raise DeviceError(
                    f"{self.rig.name} keeps moving, so its sensors cannot be zeroed. Let it come to rest."
                )

    def start(self) -> None:
        self.arm(0, lambda: None, lambda: None)

    def arm(self, loop_ticks: int, after_reset: Callable[[], None], just_before: Callable[[], None]) -> None:
        """With `loop_ticks` the device runs its own loop. `after_reset` is called if it was reset since `open`."""
        try:
            with self.before_the_start():
                if self.link.request(messages.QUERY, b"", PATIENCE_S).state == State.RESET:
                    identity = self.identity
                    self._set_up()
                    if self.identity != identity:
                        raise DeviceError(f"{self.url}: another device has replaced the one that was checked.")
                    after_reset()
                at_rest = self._comes_to_rest(0.0)  # someone may have touched it while consent was asked
                just_before()
                self.first_of_run = self.link.next_number
                status = self.link.request(messages.ARM, TICK_NUMBER.pack(loop_ticks), PATIENCE_S) if at_rest else None
        except DeviceError as error:
            raise TripError(TripCause.LINK, str(error)) from None
        if status is None:
            raise TripError(TripCause.MOVING, f"{self.rig.name} was moving as the run began. Let it come to rest.")
        if status.state not in (State.ARMED, State.LOOPING) and not (loop_ticks and status.tick):
            raise self.trip_for(status)
        self._lost, self._heard_s = 0, self._now()

    def sensors_at_arming(self) -> Sequence[float]:
        """What every sensor would read, were the device armed now."""
        rig, converters = self.rig, self.converters
        presets: Any = converters.sensor_counts(rig.operating_point.readings)
        sensors = zip(converters.sensors(self._idle_counts()), converters.sensors(presets), rig.absolute, strict=True)
        return [now if absolute or self.simulated else preset for now, preset, absolute in sensors]

    def read(self, tick: int) -> Sequence[float] | None:
        try:
            sample = self._stepped_sample(tick) if self.lock_step else self._timed_sample(tick)
            return None if sample is None else self.converters.sensors(self.link.layouts.sample.unpack(sample))
        except (OSError, ProtocolError, struct.error) as error:
            raise self.link_trip(error) from None

    def write(self, efforts: Sequence[float]) -> None:
        try:
            self.link.send(messages.COMMAND, self.link.layouts.command.pack(*self.converters.effort_counts(efforts)))
        except OSError as error:
            raise self.link_trip(error) from None

    def close(self) -> None:
        self._hang_up()

    def device_status(self) -> Status:
        """As the device tells it now. It changes nothing, and needs no `open`."""
        with self.before_the_start():
            if self._is_open:
                return self.link.request(messages.QUERY, b"", PATIENCE_S)
            link = self._new_link()
            with closing(link.port):
                self._greet(link)
                return link.request(messages.QUERY, b"", PATIENCE_S)

    def held_efforts(self) -> list[float]:
        outputs = self.device_status().outputs
        return list(self.converters.efforts(outputs))  # type: ignore[arg-type]

    def round_trips_s(self, count: int) -> list[float]:
        """From a request to its sample, between `open` and `start`. One that is lost counts as infinite."""
        trips_s: list[float] = []
        with self.before_the_start():
            for _ in range(count):
                start_s = self._now()
                answered = self._sample(0, start_s + _LONGEST_SAMPLE_WAIT_S) is not None
                trips_s.append(self._now() - start_s if answered else math.inf)
                if trips_s[-10:] == [math.inf] * 10:
                    raise TimeoutError
        return trips_s

    def findings(self) -> Iterator[tuple[str, Verdict, str]]:
        if encoders := [i for i in range(self.rig.n_sensors) if self.identity.encoders >> i & 1]:
            yield "Edge rate", *judge_edge_rate(self.rig, encoders, self.identity.edge_rate)

    def slow_link_remedy(self, round_trip_s: float) -> str:
        if round_trip_s <= _ADAPTER_LATENCY_S:
            return super().slow_link_remedy(round_trip_s)
        return (
            "A USB adapter holds bytes back for 16 ms unless told otherwise: set its latency timer to 1 ms (in "
            "Windows' Device Manager, under Port Settings, Advanced). An Uno's or a Mega's own adapter holds them for "
            "up to 4 ms and has no such setting: raise 'serial.baud_rate', or sample more slowly."
        )

    def request(self, kind: int, payload: bytes, what: str) -> Status:
        status = self.link.request(kind, payload, PATIENCE_S)
        if status.refusal != Refusal.NONE:
            hint = "It was reset. Try again." if status.state == State.RESET else "Check it against the firmware."
            raise DeviceError(f"{self.url}: the device refused {what}. {hint}")
        return status

    @contextmanager
    def before_the_start(self) -> Iterator[None]:
        """Explains the link's failures."""
        try:
            yield
        except VersionError as error:
            remedy = "Upgrade rtctl." if error.found > messages.VERSION else "Build its firmware from this rtctl."
            raise DeviceError(f"{self.url}: {error}. {remedy}") from None
        except TripError as error:
            raise DeviceError(f"{self.url}: {error}") from None
        except (ProtocolError, struct.error) as error:
            raise DeviceError(f"{self.url}: {error}. Check its firmware.") from None
        except TimeoutError:
            raise DeviceError(
                f"{self.url}: no device answers. Check the cable, that the board runs rtctl's firmware, and that it is "
                f"set to 'serial.baud_rate', {self.rig.file.serial.baud_rate}."
            ) from None
        except OSError as error:
            raise DeviceError(f"{self.url}: the port failed ({error}). Is another program using it?") from None

    def trip_for(self, status: Status) -> TripError:
        """Why a device that should be running is not."""
        if status.state == State.RESET:
            return TripError(TripCause.RESET, "The device was reset. Check its power supply and its grounding.")
        if status.fault == Fault.WATCHDOG:
            return TripError(
                TripCause.WATCHDOG,
                f"The device had no command within its watchdog time of {self.watchdog_s:g} s, and switched off. "
                "Close other programs, and check the cable.",
            )
        if status.fault == Fault.TRAVEL:
            return TripError(
                TripCause.TRAVEL, f"The device saw sensor {status.channel + 1} pass its limit, and switched off."
            )
        if status.fault == Fault.SWITCH:
            return limit_switch_trip(status.channel)
        if status.fault == Fault.OVERRUN:
            return TripError(TripCause.OVERRUN, "The device could not keep up with its own loop. Sample more slowly.")
        if status.fault == Fault.LOST_COUNTS:
            return TripError(
                TripCause.LOST_COUNTS,
                f"The device lost counts of sensor {status.channel + 1}, and switched off. Keep to the speed that "
                "'rtctl check' gives. If it was moving slowly, route the encoder's wires away from the motor's.",
            )
        return TripError(TripCause.LINK, "The device has stopped, at the request of some other program.")

    def link_trip(self, reason: object) -> TripError:
        return TripError(
            TripCause.LINK,
            f"The link to {self.url} failed: {reason}. Left alone, the device switches off within "
            f"{self.watchdog_s:g} s. Check the cable, and the round trip with 'rtctl check'.",
        )

    def _new_link(self) -> Link:
        try:
            baud_rate = self.rig.file.serial.baud_rate
            return Link(self._connect(self.url, baud_rate), self._now, baud_rate)
        except OSError as error:
            try:
                found = ", ".join(name for name, _ in list_ports()) or "none"
            except DeviceError:
                found = "none, as they cannot be listed"
            remedy = (
                "Start the device, and copy the URL that it prints."
                if is_socket(self.url)
                else f"Check the name, your permission, and that no other program has it open. Ports found: {found}."
            )
            raise DeviceError(f"{self.url}: cannot open the port ({error}). {remedy}") from None

    def _greet(self, link: Link) -> None:
        link.greet()
        self.identity, self.simulated = link.identity, link.identity.simulator
        self.present_efforts = self.rig.operating_point.efforts if self.simulated else None
        serial_setup.check_version(self.rig, self.identity, self.url)
        if difference := serial_setup.mismatch(self.rig, self.identity):
            raise DeviceError(
                f"{self.url} ({self.identity.name}) does not match {self.rig.source}: {difference}. Correct the rig "
                "file, or connect the device that it describes."
            )
        self.converters = serial_setup.converters_for(self.rig, self.identity)

    def _set_up(self) -> None:
        rig, link = self.rig, self.link
        self._greet(link)
        self._read_retry_s = link.retry_s(TICK_NUMBER.size)
        if not (self.simulated or is_socket(self.url)):
            serial_setup.check_baud_rate(rig, link.layouts)
        self.lock_step &= self.simulated  # whoever asked refuses the run, once it sees that this is hardware
        self.watchdog_s = serial_setup.watchdog_s(rig, self.simulated)
        times_ns = map(serial_setup.nanoseconds, (rig.sample_time_s, self.watchdog_s))
        limits = serial_setup.symmetric_limits(rig, self.identity)
        settings = link.layouts.configure.pack(self.lock_step, *times_ns, *limits)
        self._is_ours = True
        status = self.request(messages.CONFIGURE, settings, f"the sample time or the limits of {rig.source}")
        serial_setup.check_off(rig, self.identity, status.outputs, self.url)
        for kind, payload, channel in serial_setup.channel_settings(rig, self.identity):
            self.request(kind, payload, f"the limits of {channel} in {rig.source}")

    def _comes_to_rest(self, patience_s: float) -> bool:
        """Arming zeroes the encoders, so a rig that still swings would have its zero in the wrong place.

        An absolute sensor is not zeroed, so it may move.
        """
        if self.simulated or all(self.rig.absolute):
            return True
        travel = zip(serial_setup.travel_limits(self.rig, self.identity), self.rig.absolute, strict=True)
        allowed = [
            math.inf if absolute else max(_REST_COUNTS, _REST_SHARE * (highest - lowest) / 2)
            for (lowest, highest), absolute in travel
        ]
        give_up_s = self._now() + patience_s
        while any(swing > most for swing, most in zip(self._swings(), allowed, strict=True)):
            if self._now() >= give_up_s:
                return False
        return True

    def _swings(self) -> list[int]:
        end_s = self._now() + _REST_S
        seen: list[tuple[int, ...]] = []
        while self._now() < end_s or len(seen) < 2:
            seen.append(self._idle_counts())
        return [max(counts) - min(counts) for counts in zip(*seen, strict=True)]

    def _idle_counts(self) -> tuple[int, ...]:
        if (sample := self._sample(0, self._now() + PATIENCE_S)) is None:
            raise TimeoutError
        return self.link.layouts.sample.unpack(sample)

    def _sample(self, tick: int, deadline_s: float) -> bytes | None:
        """Asks again only if there is much time, as on a slow rig."""
        link, since = self.link, self.link.next_number
        while True:
            link.send(messages.READ, TICK_NUMBER.pack(tick))
            retry_s = min(deadline_s, self._now() + self._read_retry_s)
            while frame := link.receive(since, retry_s):
                if frame[0] == messages.SAMPLE:
                    return frame[2]
                self._check_running(frame[0], frame[2])
            if self._now() >= deadline_s:
                return None

    def _timed_sample(self, tick: int) -> bytes | None:
        asked_s = self._now()
        patience_s = min(_SAMPLE_SHARE * self.rig.sample_time_s, _LONGEST_SAMPLE_WAIT_S)
        if (sample := self._sample(tick, asked_s + patience_s)) is not None:
            self._lost, self._heard_s = 0, self._now()
            # If the PC was held up, nobody knows when this was sampled, and its command would come too late.
            return sample if self._heard_s - asked_s <= _SAMPLE_SHARE * self.rig.sample_time_s else None
        self._lost += 1
        if self._lost > self._max_lost and (not self.simulated or asked_s - self._heard_s > self.watchdog_s):
            raise TimeoutError(f"{self._lost} samples in a row did not come within {patience_s * 1e3:g} ms")
        return None

    def _stepped_sample(self, tick: int) -> bytes | None:
        """A slow answer is no loss here. The sample is lost only if the answer to a later question overtakes it."""
        link, probe_s, asked_s = self.link, self.link.overdue_s, self._now()
        since = link.send(messages.READ, TICK_NUMBER.pack(tick))
        while not (frame := link.receive(since, self._now() + probe_s)):
            if self._now() - asked_s > PATIENCE_S and probe_s == RETRY_S:
                raise TimeoutError("the device does not answer")
            link.send(messages.QUERY)
            probe_s = min(2 * probe_s, RETRY_S)
        if frame[0] == messages.SAMPLE:
            link.note_round_trip(self._now() - asked_s)
            return frame[2]
        self._check_running(frame[0], frame[2])
        return None

    def _check_running(self, kind: int, payload: bytes) -> None:
        status = self.link.layouts.unpack_status(payload) if kind == messages.STATUS else None
        if status and status.state in (State.RESET, State.STOPPED):
            raise self.trip_for(status)

    def _hang_up(self) -> None:
        if not self._is_open:
            return
        try:
            with suppress(OSError, ProtocolError):  # the device's watchdog is then what switches it off
                if self._is_ours:
                    patience_s = PATIENCE_S if self.lock_step else _STOP_PATIENCE_S
                    self._last_status = self.link.request(messages.STOP, b"", patience_s)
        finally:
            self._is_open = self._is_ours = False
            with suppress(OSError):
                self.link.port.close()
