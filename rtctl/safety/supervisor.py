"""The checks between the controller's step and the motor, for one run."""

import math
from collections import deque
from operator import sub

import numpy as np

from rtctl.controller.saturation import LARGEST_EFFORT
from rtctl.errors import TripError
from rtctl.lti.arrays import Array, Vector
from rtctl.rig.rig import Rig
from rtctl.safety.causes import TripCause
from rtctl.safety.diagnosis import Diagnosis
from rtctl.safety.gap_guard import GapGuard
from rtctl.safety.messages import notes_on, trip_for, unanswered
from rtctl.safety.nudge import nudges_for
from rtctl.safety.observer import gap_recovery
from rtctl.safety.rules import SENSOR_FAULTS, Rules, Tick, Verdict, count_saturation
from rtctl.safety.tracker import Tracker

_THE_PLANT = np.zeros(1, dtype=int)


class Supervisor:
    """Call `start` with the first sample, and then on every tick `check`, or `miss` if its sample is missing.

    A tick passes only if the rig could still be stopped after its effort had been held. So a trip starts from a state
    that was already found safe. It leaves the efforts to put out in `drives`, and `brake` is then due on each of
    `braking_ticks_left`.
    """

    def __init__(self, rig: Rig, *, can_brake: bool = True, guards_gaps: bool = False, nudges: bool = False) -> None:
        self._rig, self._rules = rig, (rules := Rules(rig, can_brake=can_brake))
        self._guard = GapGuard(rules) if guards_gaps and rules.observer else None
        self._nudges = nudges_for(rig) if nudges else []
        self._recovery = gap_recovery(rig, rules.observer) if rules.observer else None
        foresights = list(filter(None, (rules.foresight, self._guard.foresight if self._guard else None)))
        self._first_stops = [foresight.stops[0] for foresight in foresights]
        bounds = [foresight.bound for foresight in foresights] or [np.zeros(rig.n_sensors + rig.n_inputs + 1)]
        self._tracker = Tracker(rules, np.max(bounds, axis=0))
        self._look, self._advance = self._tracker.look, self._tracker.advance
        self._rest = np.array([*rig.operating_point.readings, *rig.operating_point.efforts, 0.0])[:, None]
        self._rest_efforts = rig.operating_point.efforts
        self._diagnosis: Diagnosis | None = None
        self._fresh: deque[tuple[Vector, Vector, float]] = deque(maxlen=1)  # rows that the history has not had yet
        self._tick = self._gap_ticks = 0
        self._saturated_ticks = [0.0] * rig.n_inputs
        self._is_watchful = False  # while a count is running down, or the observer is recovering from a gap
        self.sensors: Vector = rig.operating_point.readings  # the last sample
        self.drives: Vector = rig.operating_point.efforts  # what the motors hold
        self.braking_ticks_left = 0

    @property
    def notes(self) -> tuple[str, ...]:
        """On what it did to the effort, short of a trip."""
        limited_ticks = self._guard.limited_ticks if self._guard else 0
        return tuple(notes_on(self._rig, limited_ticks, sum(nudge.count for nudge in self._nudges)))

    def start(self, sensors: Vector, efforts: Vector) -> None:
        rules, self.sensors, self.drives = self._rules, tuple(sensors), efforts
        first = np.array([*sensors, *efforts, 0.0])[:, None] - self._rest
        self._tracker.recall(sensors)
        if rules.observer:
            self._tracker.shift((rules.observer.first_state @ first[: len(sensors), 0]).tolist())
        if rules.balance:
            self._diagnosis = Diagnosis(self._rig, rules.balance, first)
            self._fresh = deque(maxlen=self._diagnosis.history.length)
        self._tick = self._gap_ticks = 0
        self._is_watchful = False

    def check(self, sensors: Vector, commands: Vector, loads: Vector) -> tuple[Vector, Vector]:
        """Gives (to the motor, really applied), or raises TripError."""
        sensors = tuple(sensors)  # a backend may fill the same list again
        if self._is_watchful:
            self._recover(sensors)
        if self._nudges:
            commands = self._nudged(sensors, commands)
        drives, applied, clipped, is_outside, nearness, suspicion = self._look(sensors, commands, loads)
        is_near = is_outside or not (nearness < 1 or self._can_stop(drives))
        self._fresh.append((sensors, self.drives, 0.0))
        self._tick += 1
        if clipped or self._is_watchful or is_near or not suspicion < 1:
            asked = [command + load for command, load in zip(commands, loads, strict=True)]
            if limited := self._examine(sensors, asked, drives, is_near=is_near, is_suspect=suspicion >= 1):
                drives, applied = limited, [drive - load for drive, load in zip(limited, loads, strict=True)]
        self._advance(drives)
        self.sensors, self.drives = sensors, drives
        return drives, applied

    def miss(self) -> Vector:
        """Gives what the sensors would have read. The motors hold what they had."""
        predicted = self._tracker.predict() if self._recovery else self.sensors
        self._fresh.append((self.sensors, self.drives, 1.0))
        self._advance(self.drives)
        self._tick, self._gap_ticks, self._is_watchful = self._tick + 1, self._gap_ticks + 1, True
        if self._recovery:
            self._recovery.miss()
        for nudge in self._nudges:
            nudge.miss()
        return predicted

    def prepare_to_stop(self) -> None:
        """For an end that is no trip of its own. It brakes only if a cut would not keep the rig within its travel."""
        rules = self._rules
        if rules.brake and self._diagnosis:
            self._tracker.predict()  # the coming tick has no prediction errors yet
            if rules.needs_braking(np.array([""]), self._situation(self._rig.effort_off))[0]:
                self.braking_ticks_left = rules.brake.ticks

    def brake(self, sensors: Vector | None) -> TripError | None:
        """A tick of braking, the last of which is off. It sets `drives`, and gives any fault of a sensor."""
        sensors = None if sensors is None else tuple(sensors)
        self._fresh.append((self.sensors if sensors is None else sensors, self.drives, float(sensors is None)))
        self._tick, self.braking_ticks_left = self._tick + 1, self.braking_ticks_left - 1
        if sensors is None:
            self._gap_ticks += 1
            return None
        tick = self._tick_of(sensors, self.drives, self.drives, is_suspect=True, is_stopping=True)
        verdict = self._verdict(tick)
        if not verdict.may_brake[0]:
            self.braking_ticks_left = 0
        self._brake_on(sensors, tick)
        if verdict.causes[0] in SENSOR_FAULTS:
            return trip_for(self._rules, tick, TripCause(verdict.causes[0]), int(verdict.channels[0]))
        return None

    def _brake_on(self, sensors: Vector, tick: Tick) -> None:
        efforts = self._rules.braking_efforts(tick.strides)[:, 0].tolist() if self.braking_ticks_left else None
        self.sensors, self.drives, self._gap_ticks = sensors, efforts or self._rig.effort_off, 0

    def catch_up(self, least_ticks: int = 1) -> None:
        """Hands the history its rows. In the slack between ticks, it spares a later diagnosis a long wait."""
        if self._diagnosis and len(self._fresh) >= least_ticks:
            history = self._diagnosis.history
            if skipped := self._tick - 1 - history.tick - len(self._fresh):
                history.skip(skipped)
            rows = np.array([(*sensors, *drives, missed) for sensors, drives, missed in self._fresh])
            history.add(rows[:, :, None] - self._rest)
            self._fresh.clear()

    def _nudged(self, sensors: Vector, commands: Vector) -> Vector:
        nudged = list(commands)
        for nudge in self._nudges:
            if (push := nudge.push(sensors, self.drives)) is None:
                self.sensors, self.drives = sensors, self._rig.effort_off
                raise unanswered(nudge.sensor)
            nudged[nudge.effort] += push
        return nudged

    def _can_stop(self, drives: Vector) -> bool:
        """The cheap bound is often too cautious. One product settles most of those ticks, in a tenth of a verdict."""
        situation = self._situation(drives)
        return all(stop.dot(situation).max(initial=0.0) <= 1 for stop in self._first_stops)

    def _recover(self, sensors: Vector) -> None:
        if ticks := self._gap_ticks:  # a whole gap's travel would look like speed, and a verdict on it takes long
            self._tracker.recall([y - (y - last) / (1 + ticks) for y, last in zip(sensors, self.sensors, strict=True)])
        if self._recovery and self._recovery.ticks_left and math.isfinite(sum(sensors)):
            self._tracker.shift(self._recovery.correction([*map(sub, sensors, self._tracker.predict())]))

    def _examine(
        self, sensors: Vector, asked: Vector, drives: Vector, *, is_near: bool, is_suspect: bool
    ) -> Vector | None:
        """Gives other drives if the gap guard limits them."""
        rules, limited = self._rules, None
        self._saturated_ticks = list(map(count_saturation, self._saturated_ticks, drives, asked, self._rig.effort_off))
        if is_suspect := is_suspect and rules.is_diagnosis_due(self._tick):
            self._tracker.note_loads()
        if (
            is_near
            or is_suspect
            or max(self._saturated_ticks) > rules.most_saturated_ticks
            or not abs(sum(asked)) < LARGEST_EFFORT
        ):
            tick = self._tick_of(sensors, asked, drives, is_suspect=is_suspect, is_stopping=False)
            if is_near and self._guard and (limited := self._guard.limited(tick.situations, self._tick)):
                tick = tick._replace(situations=self._situation(limited))
            verdict = self._verdict(tick)
            if limited and self._guard and self._guard.is_worn_out and not verdict.causes[0]:
                verdict = self._verdict(tick._replace(is_stopping=np.array([True])))
                if not verdict.causes[0]:
                    verdict.causes[0], verdict.channels[0] = TripCause.TRAVEL, self._guard.farthest_sensor
            if cause := verdict.causes[0]:
                if rules.brake and verdict.may_brake[0] and rules.needs_braking(verdict.causes, tick.situations)[0]:
                    self.braking_ticks_left = rules.brake.ticks
                self._brake_on(sensors, tick)
                raise trip_for(rules, tick, TripCause(cause), int(verdict.channels[0]))
        self._gap_ticks = 0
        is_recovering = self._recovery and self._recovery.ticks_left
        self._is_watchful = bool(any(self._saturated_ticks) or is_recovering)
        return limited

    def _verdict(self, tick: Tick) -> Verdict:
        self.catch_up()
        with np.errstate(all="ignore"):
            return self._rules.verdict(tick, self._diagnosis)

    def _tick_of(self, sensors: Vector, asked: Vector, drives: Vector, *, is_suspect: bool, is_stopping: bool) -> Tick:
        readings = np.array(sensors)[:, None]
        strides = (readings - np.array(self.sensors)[:, None]) / (1 + self._gap_ticks)
        wanted, saturated = np.array(asked)[:, None], np.array(self._saturated_ticks)[:, None]
        suspect, stopping = np.array([is_suspect]), np.array([is_stopping])
        return Tick(_THE_PLANT, readings, strides, wanted, saturated, self._situation(drives), suspect, stopping)

    def _situation(self, drives: Vector) -> Array:
        pushes = map(sub, drives, self._rest_efforts)
        return np.array([*self._tracker.estimate(), *pushes, 1.0])[:, None]
