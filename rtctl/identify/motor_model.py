"""A motor with dry friction, run along a record: freely, or as a predictor that the readings keep on track."""

import math
from typing import NamedTuple

import numpy as np
import scipy.signal

from rtctl.identify.records import Record
from rtctl.lti.arrays import Array
from rtctl.lti.continuous import split_delay


class MotorModel(NamedTuple):
    """speed' = gain·(effort + offset − friction·sign(speed)) − damping·speed. It sticks while friction can hold it.

    The effort is the input, clipped to ± `limit`, delayed, and passed through a lag.
    """

    has_position: bool  # the output is the speed's integral, and not the speed
    gain: float
    damping: float
    friction: float = 0.0
    offset: float = 0.0
    delay: float = 0.0
    lag: float = 0.0
    limit: float = math.inf
    bandwidth: float = 0.0  # of the predictor, which stands for loads that are not in the model
    breakaway: float = 0.0  # the further share of friction at a standstill. Left out, it would bias the damping
    creep_speed: float = 1.0  # at which half of that has faded
    stiffness: float = 0.0  # deceleration for each unit of travel; only to test whether there is a spring

    @property
    def poles(self) -> list[float]:
        return [*([0.0] if self.has_position else []), -self.damping, *([-1 / self.lag] if self.lag else [])]

    def run_free(self, record: Record, first_speed: float) -> Array:
        """A position counts from 0."""
        none = [0.0] * len(record)
        return self._run(record, 0.0, first_speed, none, none)

    def predict(self, record: Record) -> Array:
        """Each output from the readings before it.

        The gains start as those of a fit to all readings so far, so no initial state is needed.
        """
        rows, period, first = np.arange(1.0, len(record) + 1), record.period, float(record.outputs[0, 0])
        if not self.has_position:
            to_speed = np.maximum(1 / rows, -math.expm1(-self.bandwidth * period)) * record.seen
            return self._run(record, 0.0, first, [0.0] * len(record), to_speed.tolist())
        pole = np.exp(self.bandwidth * period * (-1 + 1j) / math.sqrt(2))
        to_position = np.maximum((4 * rows - 2) / (rows * (rows + 1)), 1 - abs(pole) ** 2) * record.seen
        to_speed = np.maximum(6 / (rows * (rows + 1)), abs(1 - pole) ** 2) * record.seen / period
        return self._run(record, first, 0.0, to_position.tolist(), to_speed.tolist())

    def _efforts(self, record: Record) -> Array:
        """The mean over each tick, with the offset."""
        inputs = np.clip(np.append(record.before, record.inputs[:, 0]), -self.limit, self.limit)
        whole, fraction = split_delay(self.delay, record.period)
        moves = np.append(np.zeros(whole), inputs - inputs[0])[: len(inputs)]
        efforts = (1 - fraction) * moves[1:] + fraction * moves[:-1]
        if self.lag:
            rise = -math.expm1(-record.period / self.lag)
            lagged = scipy.signal.lfilter([0, rise], [1, rise - 1], efforts)
            efforts = efforts + (lagged - efforts) * rise * self.lag / record.period
        return np.asarray(efforts + inputs[0] + self.offset)

    def _run(
        self, record: Record, position: float, speed: float, to_position: list[float], to_speed: list[float]
    ) -> Array:
        """Sliding is exact. A stop is placed within its tick, which keeps the outputs continuous in the parameters."""
        period, has_position = record.period, self.has_position
        damping, sliding = max(self.damping, 1e-6 / period), abs(self.gain) * self.friction
        decay, once = math.exp(-damping * period), -math.expm1(-damping * period) / damping
        twice, outputs = (period - once) / damping, []
        static, fading = sliding * self.breakaway, self.creep_speed**-2
        stiffness, origin = self.stiffness, position
        rows = (self.gain * self._efforts(record)).tolist(), record.outputs[:, 0].tolist(), to_position, to_speed
        for push, reading, position_gain, speed_gain in zip(*rows, strict=True):
            output = position if has_position else speed
            outputs.append(output)
            position += position_gain * (reading - output)
            speed += speed_gain * (reading - output)
            push -= stiffness * (position - origin)
            braking = sliding + static / (1 + fading * speed * speed)
            net = push - braking if speed > 0 else push + braking
            following = decay * speed + once * net
            if following * speed > 0:
                position += once * speed + twice * net
                speed = following
            else:
                left = following / (following - speed) if speed else 1.0  # of the tick, once it has stopped
                net = push - braking if push > braking else push + braking if push < -braking else 0.0
                position += 0.5 * speed * (1 - left) * period + twice * left * left * net
                speed = once * left * net
        return np.array(outputs)
