"""The one loop. Simulation and hardware differ only in the backend and the clock."""

import math
from collections.abc import Callable, Iterable, Sequence

from rtctl.backends.base import Backend, Clock
from rtctl.controller.stepper import Stepper
from rtctl.errors import TripError
from rtctl.lti.arrays import Vector
from rtctl.rig.rig import Rig
from rtctl.runtime.measurements import Measure, measuring
from rtctl.runtime.sentinel import Abandoned
from rtctl.runtime.signals import TickSignals
from rtctl.safety.causes import TripCause
from rtctl.safety.supervisor import Supervisor

Row = tuple[float, ...]  # as logs.layout.Layout orders it
MISSED_SHARE = 0.5  # of a tick; a sample any later is nearer to the next tick than to its own


class Loop:
    """`start` is given the first tick that has a sample, and its sensors. It gives the stepper from then on."""

    def __init__(
        self, rig: Rig, backend: Backend, clock: Clock, supervisor: Supervisor, start: Callable[[int, Vector], Stepper]
    ) -> None:
        self._rig, self._backend, self._clock, self._supervisor = rig, backend, clock, supervisor
        self._start: Callable[[int, Vector], Stepper] | None = start
        self._latest_s = MISSED_SHARE * rig.sample_time_s
        self.is_halted = False  # set by another thread that has switched the output off
        self._max_gap_ticks = math.inf if backend.simulated else rig.max_gap_ticks
        self._gap_end = self._gap_ticks = 0
        self._zero = (0.0,) * rig.n_inputs
        self._loads: Sequence[float] = self._zero  # those that the motor last got
        self._measure = measuring(rig)

    def run(self, signals: Iterable[TickSignals], stepper: Stepper, record: Callable[[Row], None]) -> None:
        """Each tick reads, steps, checks and writes, and only then does everything else."""
        wait, read, write, check = self._clock.wait, self._backend.read, self._backend.write, self._supervisor.check
        measure, output, update = self._measure, stepper.output, stepper.update
        feed = self._feed(stepper)
        period, latest_s = self._rig.sample_time, self._latest_s
        for tick, setpoints, loads, offsets in signals:
            late_s = wait(tick)
            sensors = read(tick) if late_s <= latest_s else None
            if sensors is None:
                record(self._bridge(tick, late_s, setpoints, offsets, stepper, feed))
                continue
            if self._start and math.isfinite(sum(sensors)):
                stepper, self._start = self._start(tick, sensors), None
                output, update = stepper.output, stepper.update
                feed = self._feed(stepper)
            measured = measure(sensors, offsets)
            commands = output(setpoints, feed(sensors, offsets) if feed else measured)
            if self.is_halted:
                raise Abandoned
            try:
                drives, applied = check(sensors, commands, loads)
            except TripError:
                drives, zero, time = self._supervisor.drives, self._zero, tick * period
                if self._supervisor.braking_ticks_left:
                    write(drives)
                record((time, *setpoints, *measured, *drives, *zero, late_s, 0.0, *commands, *offsets, *sensors))
                raise
            write(drives)
            update(applied)
            self._loads = loads
            record((tick * period, *setpoints, *measured, *applied, *loads, late_s, 0.0, *commands, *offsets, *sensors))

    def brake(self, tick: int, setpoints: Vector, offsets: Vector, record: Callable[[Row], None]) -> None:
        """A tick on which the supervisor has the motors. A lost sample casts doubt on the link, and gets no effort."""
        supervisor, late_s = self._supervisor, self._clock.wait(tick)
        is_in_time = late_s <= self._latest_s
        sample = self._backend.read(tick) if is_in_time else None
        if self.is_halted:
            raise Abandoned
        if sample is None:
            self._count_missed(tick, late_s)
        doubt = supervisor.brake(sample)
        if is_in_time:
            supervisor.drives = self._rig.effort_off if sample is None else supervisor.drives
            self._backend.write(supervisor.drives)
        time, drives, sensors = tick * self._rig.sample_time, supervisor.drives, supervisor.sensors
        measured, missed = self._measure(sensors, offsets), float(sample is None)
        record((time, *setpoints, *measured, *drives, *self._zero, late_s, missed, *drives, *offsets, *sensors))
        if doubt:
            raise doubt

    def _bridge(
        self, tick: int, late_s: float, setpoints: Vector, offsets: Vector, stepper: Stepper, feed: Measure | None
    ) -> Row:
        """A missed tick touches no device. Skipping it, or repeating a sample, would look like a jolt to the controller
        and kick the motor, so the controller steps on the model's prediction and is told that the old effort held."""
        self._count_missed(tick, late_s)
        sensors = self._supervisor.miss()
        measured = self._measure(sensors, offsets)
        commands = stepper.output(setpoints, feed(sensors, offsets) if feed else measured)
        if not math.isfinite(sum(commands)):
            raise TripError(TripCause.NON_FINITE, "The controller's effort was not a finite number.")
        loads = self._loads
        applied = [drive - load for drive, load in zip(self._supervisor.drives, loads, strict=True)]
        stepper.update(applied)
        time = tick * self._rig.sample_time
        return (time, *setpoints, *measured, *applied, *loads, late_s, 1.0, *commands, *offsets, *sensors)

    def _feed(self, stepper: Stepper) -> Measure | None:
        return measuring(self._rig, stepper.extra_sensors) if stepper.extra_sensors else None

    def _count_missed(self, tick: int, late_s: float) -> None:
        self._gap_ticks = self._gap_ticks + 1 if tick == self._gap_end else 1
        self._gap_end = tick + 1
        still_to_miss = max(0, math.ceil(late_s / self._rig.sample_time_s - MISSED_SHARE) - 1)
        if self._gap_ticks + still_to_miss > self._max_gap_ticks:
            raise TripError(
                TripCause.GAP,
                f"{self._gap_ticks + still_to_miss} ticks in a row were missed, and supervisor.max_gap allows "
                f"{self._max_gap_ticks}. Close other programs, try 'rtctl check', or sample more slowly.",
            )
