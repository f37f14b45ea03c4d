"""The checks between the controller's step and the motor."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rtctl.errors import TripError
from rtctl.model.kernel import Equations, compile_functions, listed, names, number, weighted_sum
from rtctl.model.rig import Rig
from rtctl.model.system import System
from rtctl.runtime.observer import coasting, kalman_predictor

Values = Sequence[float]
COAST_SHARE = 0.97  # of the travel limit; the rest is for error in the model
_FINITE = 1e300


def saturation_ticks(rig: Rig) -> int:
    """By default the longest of 1 s, 50 ticks, and the plant's delay plus its slowest time constant."""
    duration = rig.file.supervisor.saturation_time
    if duration is None:
        model = rig.model()
        rates = np.abs(model.poles()[model.poles() != 0])
        duration = max(
            1 / rig.seconds_per_unit, 50 * rig.sample_time, model.longest_delay + 1 / rates.min(initial=math.inf)
        )
    return max(1, round(duration / rig.sample_time))


def max_gap_ticks(rig: Rig) -> int:
    """How many ticks in a row hardware may miss. By default 50 ms, or 2 ticks if that is more."""
    duration = rig.file.supervisor.max_gap
    if duration is None:
        return max(2, int(0.05 / rig.sample_time_s + 1e-9))
    return int(duration / rig.sample_time + 1e-9)


class Supervisor:
    """`check(sensors, commands, loads)` gives (to the motor, really applied) or raises TripError.

    A tick passes only if the masses would stay within their travel, were its effort held for one tick and then cut.
    So the trip, when it comes, starts from a state already found safe.
    On a missed tick, `predict()` stands in for the sensors and `coast()` for the check.
    """

    check: Callable[[Values, Values, Values], tuple[Values, Values]]
    predict: Callable[[], Values]
    coast: Callable[[], Values]  # gives what the motor still gets

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        plant = rig.sensed_model().sample(rig.sample_time)
        m, p = rig.n_inputs, rig.n_sensors
        sensors, previous, errors = names("y", p), names("previous", p), names("error", p)
        commands, loads, drives = names("command", m), names("load", m), names("drive", m)
        observer = Equations(kalman_predictor(rig, plant), [*drives, *errors])

        lines = [f"{listed(sensors)} = sensors", f"{listed(commands)} = commands", f"{listed(loads)} = loads"]
        for i, (sensor, before) in enumerate(zip(sensors, previous, strict=True)):
            travel = number(min(rig.travel_limits[i], _FINITE))
            lines.append(f"if not -{travel} <= {sensor} <= {travel}: out_of_range({i}, {sensor})")
            if math.isfinite(rig.speed_limits[i]):
                stride = number(rig.speed_limits[i] * rig.sample_time)
                lines.append(f"if not -{stride} <= {sensor} - {before} <= {stride}: too_fast({i}, {sensor} - {before})")
                lines.append(f"{before} = {sensor}")
            lines.append(f"{errors[i]} = {sensor} - ({observer.outputs[i]})")
        for i, (command, load, drive) in enumerate(zip(commands, loads, drives, strict=True)):
            limit = number(min(rig.effort_limits[i], _FINITE))
            lines += [
                f"{drive} = {command} + {load}",
                f"if -{limit} <= {drive} <= {limit}:",
                f"    if clipped{i}: clipped{i} -= 1",
                "else:",
                f"    if not -{_FINITE} < {drive} < {_FINITE}: not_finite()",
                f"    clipped{i} += 1",  # it counts down again, so that banging from limit to limit trips too
                f"    if clipped{i} > {saturation_ticks(rig)}: saturated({i})",
                f"    {drive} = {limit} if {drive} > 0 else -{limit}",
                f"    {command} = {drive} - {load}",
            ]
        lines += observer.advance
        if math.isfinite(min(rig.travel_limits)):
            lines += self._coast_check(plant, observer, drives)
        lines.append(f"return {listed(drives)}, {listed(commands)}")

        bridge = [f"{before} = {output}" for before, output in zip(previous, observer.outputs, strict=True)]
        bridge += [*(f"{error} = 0.0" for error in errors), *observer.advance, f"return {listed(drives)}"]
        self.check, self.predict, self.coast = compile_functions(
            observer.variables
            | dict.fromkeys(drives, "0.0")
            | dict.fromkeys(previous, "0.0")
            | dict.fromkeys(names("clipped", m), "0"),
            {
                "check(sensors, commands, loads)": lines,
                "predict()": [f"return {listed(observer.outputs)}"],
                "coast()": bridge,
            },
            out_of_range=self._out_of_range,
            too_fast=self._too_fast,
            not_finite=self._not_finite,
            saturated=self._saturated,
            foresee=self._foresee,
        )

    def _coast_check(self, plant: System, observer: Equations, drives: list[str]) -> list[str]:
        """A cheap bound on every tick, and the whole coast only when that is not enough."""
        free, pushed = coasting(self._rig, plant)
        allowed = COAST_SHARE * np.array(self._rig.travel_limits)[:, None]
        self._free, self._pushed = free / allowed, pushed / allowed
        state = observer.states[: plant.n_states]
        if free.shape[2] > plant.n_states:
            state += [
                f"{line}[{-1 - age}]"
                for line, ticks in zip(observer.lines, plant.delays, strict=True)
                for age in range(ticks)
            ]
        weights = np.abs(np.concatenate([self._free, 2 * self._pushed], axis=2)).max(axis=(0, 1))
        bound = weighted_sum(weights, [f"abs({name})" for name in [*state, *drives]])
        return [f"if {bound} > 1.0: foresee({listed(state)}, {listed(drives)})"]

    def _foresee(self, state: Values, drives: Values) -> None:
        expected = self._free @ state
        # If the polarity is wrong, the last push went the other way.
        reach = np.maximum(np.abs(expected), np.abs(expected - 2 * (self._pushed @ drives))).max(axis=0)
        if reach.max() > 1:
            sensor = int(reach.argmax())
            raise TripError(
                "travel", f"Sensor {sensor + 1} was about to coast past its limit of {self._travel(sensor)}."
            )

    def _out_of_range(self, sensor: int, value: float) -> None:
        if not abs(value) < _FINITE:
            raise TripError("non-finite", f"Sensor {sensor + 1} read {value}.")
        raise TripError("travel", f"Sensor {sensor + 1} read {value:.4g}, past its limit of {self._travel(sensor)}.")

    def _too_fast(self, sensor: int, stride: float) -> None:
        rig = self._rig
        speed, limit = abs(stride) / rig.sample_time, rig.speed_limits[sensor]
        unit = f"{rig.sensor_unit}/{rig.time_unit}"
        raise TripError("speed", f"Sensor {sensor + 1} moved at {speed:.4g} {unit}, over its limit of {limit:g}.")

    def _not_finite(self) -> None:
        raise TripError("non-finite", "The controller's effort was not a finite number.")

    def _saturated(self, channel: int) -> None:
        rig = self._rig
        raise TripError(
            "saturation",
            f"Effort {channel + 1} was at its limit for {saturation_ticks(rig) * rig.sample_time:g} {rig.time_unit}. "
            "Ask for less, retune, or raise supervisor.saturation_time.",
        )

    def _travel(self, sensor: int) -> str:
        return f"{self._rig.travel_limits[sensor]:g} {self._rig.sensor_unit}".strip()
