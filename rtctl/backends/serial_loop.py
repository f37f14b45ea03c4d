"""A serial device that runs the controller itself, while the PC's loop follows and checks each tick."""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Protocol
from zlib import crc32

from firmware_bridge import messages
from firmware_bridge.frames import MAX_PAYLOAD
from firmware_bridge.link import RETRY_S
from firmware_bridge.messages import LOAD_HEAD, ROUTE, TICK_NUMBER, UPLOAD_HEAD, Fault, ProtocolError, State
from rtctl.backends.base import Backend, Clock
from rtctl.backends.serial import PATIENCE_S, SerialBackend
from rtctl.errors import DeviceError, TripError
from rtctl.safety.causes import TripCause

_UPLOAD_BYTES = 128
_LEAST_QUEUE_TICKS = 4
_TOO_LARGE = "the controller, whose states or delays may need more room than it has"


class FedSignals(Protocol):
    ticks: int
    sensors: tuple[int, ...]  # those that the program reads

    def start_from(self, sensors: Sequence[float]) -> None:
        """Is given every sensor just before the device is armed, and before any counts are asked for."""

    def counts(self, tick: int) -> Sequence[int]:
        """A set-point for each of those sensors, the input disturbances, and an offset for each sensor."""


class OnDeviceBackend(Backend):
    """Takes over an open `SerialBackend`, and uploads `program` to it.

    `signals` go out one watchdog time ahead, and are the heartbeat. `pause` is waited on before each tick, to let a
    simulated host stall.
    """

    def __init__(self, serial: SerialBackend, program: bytes, signals: FedSignals, pause: Clock) -> None:
        self._serial, self._program, self._ticks, self._signals = serial, program, signals.ticks, signals
        self._link, self._period_s, self._pause = serial.link, serial.rig.sample_time_s, pause
        self.simulated, self.clock = serial.simulated, _DeviceClock(self)
        self.present_efforts = serial.present_efforts
        queue_ticks, room = self._link.layouts.queue_ticks(len(signals.sensors)), serial.identity.program_bytes
        if len(program) > room or queue_ticks < _LEAST_QUEUE_TICKS:
            raise DeviceError(
                f"{serial.url} has room for a controller of {room} bytes and {queue_ticks} ticks of signals. This run "
                f"needs {len(program)} and {_LEAST_QUEUE_TICKS}. Leave out --on-device, or give the firmware more room."
            )
        self._entry = self._link.layouts.signals(len(signals.sensors))
        watchdog_ticks = math.ceil(serial.watchdog_s / self._period_s - 1e-9)
        self._lead_ticks = 0 if serial.lock_step else min(queue_ticks - 1, watchdog_ticks)
        self._records: dict[int, tuple[int, ...]] = {}
        self._fed = 0
        with serial.before_the_start():
            self._upload()

    def start(self) -> None:
        self._serial.arm(self._ticks, self._upload, self._feed_first_ticks)

    def read(self, tick: int) -> Sequence[float]:
        self._tick, count = tick, self._serial.rig.n_sensors
        _, _, *counts = self._records.pop(tick)
        self._outputs = counts[count:]
        return self._serial.converters.sensors(counts[:count])

    def write(self, efforts: Sequence[float]) -> None:
        """The device has acted already. This holds it to what the PC would have done."""
        if (ours := self._serial.converters.effort_counts(efforts)) != self._outputs:
            raise TripError(
                TripCause.MISMATCH,
                f"On tick {self._tick} the device put out {self._outputs} counts, where the PC computes {ours}. Build "
                "its firmware from this rtctl.",
            )

    def close(self) -> None:
        self._serial.close()

    def follow_from(self, check_stop: Callable[[], None]) -> None:
        self._check_stop = check_stop
        self._pause.start(check_stop)

    def follow(self, tick: int) -> float:
        """Waits for the record of a tick, and gives how late the device was."""
        self._pause.wait(tick)
        if tick >= self._ticks and self._serial.lock_step:
            return 0.0
        try:
            self._feed(tick)
            self._await(tick)
        except (OSError, ProtocolError, struct.error) as error:
            raise self._serial.link_trip(error) from None
        return self._records[tick][1] / 1e6 if tick < self._ticks else 0.0

    def _upload(self) -> None:
        serial, program, rig = self._serial, self._program, self._serial.rig
        for offset in range(0, len(program), _UPLOAD_BYTES):
            piece = UPLOAD_HEAD.pack(offset) + program[offset : offset + _UPLOAD_BYTES]
            serial.request(messages.UPLOAD, piece, "the controller")
        routes = b"".join(ROUTE.pack(sensor, int(rig.polarities[sensor])) for sensor in self._signals.sensors)
        serial.request(messages.LOAD, LOAD_HEAD.pack(len(program), crc32(program)) + routes, _TOO_LARGE)

    def _feed_first_ticks(self) -> None:
        self._signals.start_from(self._serial.sensors_at_arming())
        while self._fed < (end := min(self._lead_ticks, self._ticks)):
            self._serial.request(messages.FEED, self._next_signals(end), "the signals")

    def _next_signals(self, end: int) -> bytes:
        first = self._fed
        self._fed = max(first, min(end, first + (MAX_PAYLOAD - TICK_NUMBER.size) // self._entry.size))
        entries = (self._entry.pack(*self._signals.counts(tick)) for tick in range(first, self._fed))
        return TICK_NUMBER.pack(first) + b"".join(entries)

    def _feed(self, tick: int) -> None:
        self._link.send(messages.FEED, self._next_signals(min(tick + 1 + self._lead_ticks, self._ticks)))

    def _await(self, tick: int) -> None:
        """Asks for a record again once it is overdue, or as soon as a later one has come."""
        link, serial = self._link, self._serial
        heard_s, retry_s = link.now(), link.overdue_s
        due_s = heard_s if serial.lock_step else heard_s + self._period_s
        patience_s = PATIENCE_S if serial.lock_step else max(serial.watchdog_s, self._period_s + 4 * RETRY_S)
        ask_s, asked, unanswered = (heard_s if self._records else due_s + retry_s), False, 0
        while tick not in self._records:
            if link.now() >= ask_s:
                if link.now() - heard_s > patience_s and unanswered > 2:
                    raise TimeoutError("the device's ticks have stopped coming")
                link.send(messages.RESEND, TICK_NUMBER.pack(tick))
                retry_s = min(2 * retry_s, RETRY_S)
                ask_s, asked, unanswered = link.now() + retry_s, True, unanswered + 1
            frame = link.receive(serial.first_of_run, min(ask_s, link.now() + RETRY_S))
            if frame is None:
                self._check_stop()
            elif frame[0] == messages.TICK:
                record = link.layouts.tick.unpack(frame[2])
                if tick <= record[0] <= tick + self._lead_ticks:
                    self._records[record[0]] = record
                    ask_s = ask_s if asked else 0.0
                    if serial.lock_step and unanswered < 2:
                        link.note_round_trip(link.now() - heard_s)
            elif frame[0] == messages.STATUS:
                status = link.layouts.unpack_status(frame[2])
                if status.state == State.STOPPED and status.fault == Fault.NONE and status.tick == tick == self._ticks:
                    return
                if status.state == State.RESET or (status.state == State.STOPPED and status.tick <= tick):
                    raise serial.trip_for(status)
                if status.state == State.LOOPING and tick <= status.fed < self._fed:
                    self._fed = status.fed
                    self._feed(tick)


class _DeviceClock:
    def __init__(self, backend: OnDeviceBackend) -> None:
        self.start, self.wait = backend.follow_from, backend.follow
