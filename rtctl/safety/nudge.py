"""Telling a mass that friction holds from an encoder that has died, on a chain with no spring to a wall.

No reading tells them apart, and an effort that friction might take would carry the unseen mass to its end stop. So the
supervisor asks. It pushes briefly one way and then the other, which leaves the mass no speed.
"""

import math
from collections import deque

import numpy as np

from rtctl.lti.arrays import Vector
from rtctl.rig.rig import Rig
from rtctl.safety import allowances

_UNSEEN_SHARE = 0.1  # of the reach; this far may a rig without friction have gone before its sensor is asked
_COASTING_S = 3.0  # even a model with no damping is taken to stop in this time
_LEAST_COUNTS = 2  # by which a nudge moves a rig that has all the friction allowed


class Nudge:
    """Watches one input and the sensor of the mass that it drives. Add `push` to its command on every tick."""

    def __init__(self, rig: Rig, effort: int) -> None:
        chain = rig.chain()
        assert chain is not None and rig.resolutions
        self.effort, self.sensor = effort, (sensor := int(np.abs(chain.force_per_effort[:, effort]).argmax()))
        force = abs(chain.force_per_effort[sensor, effort]) * chain.units_per_metre
        friction = allowances.friction(rig) * rig.effort_reach[effort]
        duration = math.sqrt(2 * _LEAST_COUNTS * rig.resolutions[sensor] * chain.masses[sensor] / (force * friction))
        ticks = math.ceil(duration / rig.sample_time)
        self._wait_ticks = math.ceil(rig.sensed_model().longest_delay / rig.sample_time + allowances.LATENCY_TICKS) + 1
        self._pushes = [2 * friction] * ticks + [-2 * friction] * ticks + [0.0] * self._wait_ticks
        drag = chain.dampers.sum() + chain.masses.sum() / _COASTING_S
        self._most_impulse = _UNSEEN_SHARE * rig.sensor_reach[sensor] * drag / (force * rig.sample_time)  # effort·ticks
        self._due: deque[float] = deque()
        self._reading, self._still_ticks, self._impulse, self._push = math.nan, 0, 0.0, 0.0
        self._asked_at: float | None = None  # the effort under which it stood, until it answers
        self._held = math.inf, -math.inf  # the efforts under which the rig has stood, and then answered
        self.count = 0

    def push(self, sensors: Vector, drives: Vector) -> float | None:
        """`drives` are those of the tick before. None if a whole nudge has not moved the reading."""
        drive, (low, high) = drives[self.effort], self._held
        if sensors[self.sensor] != self._reading:
            self._reading, self._still_ticks, self._impulse = sensors[self.sensor], 0, 0.0
            if self._asked_at is not None:
                self._held, self._asked_at = (min(low, self._asked_at), max(high, self._asked_at)), None
        elif not self._due:
            if self._asked_at is not None:
                return None
            # Before the first answer no effort is known to be harmless, since the amplifier may have an offset.
            self._impulse += drive - min(max(drive, low), high)
            self._still_ticks += 1
            if self._still_ticks >= self._wait_ticks and not abs(self._impulse) < self._most_impulse:
                self._due.extend(self._pushes)
                self._asked_at, self.count = drive, self.count + 1
        self._push = self._due.popleft() if self._due else 0.0
        return self._push

    def miss(self) -> None:
        """A push that a gap has held for another tick must be taken back, or the rig would drift."""
        if self._push:
            self._due.insert(max(0, len(self._due) - self._wait_ticks), -self._push)


def nudges_for(rig: Rig) -> list[Nudge]:
    chain = rig.chain() if rig.has_model and rig.file.supervisor.check_encoders else None
    is_sized = all(0 < size < math.inf for size in (*rig.effort_reach, *rig.sensor_reach, *(rig.resolutions or [0])))
    if chain is None or chain.springs[[0, -1]].any() or not (is_sized and allowances.friction(rig)):
        return []
    return [Nudge(rig, effort) for effort in range(rig.n_inputs) if chain.force_per_effort[:, effort].any()]
