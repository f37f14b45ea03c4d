"""The supervisor's arithmetic for every tick of a run, generated as straight-line Python. It decides nothing."""

import math
from collections.abc import Callable

import numpy as np

from rtctl.controller.saturation import saturation_source
from rtctl.lti.arrays import Array, Vector
from rtctl.lti.discrete import DiscreteSystem
from rtctl.lti.kernel import Equations, compile_functions, listed, names, number, weighted_sum
from rtctl.safety.rules import Rules


class Tracker:
    """The observer of one rig, in true units. Each tick calls `look` and then `advance`; a missed one only `advance`.

    `look(sensors, commands, loads)` gives the drives, the efforts applied, how many were clipped, whether a limit may
    have been passed, the nearness and the suspicion. Below a nearness of 1 the foresight cannot trip. Below a suspicion
    of 1 no diagnosis is due.
    """

    look: Callable[[Vector, Vector, Vector], tuple[Vector, Vector, float, bool, float, float]]
    advance: Callable[[Vector], None]  # by the drives that went out
    predict: Callable[[], Vector]
    shift: Callable[[Vector], None]  # adds to the observer's states
    estimate: Callable[[], Vector]  # its states, its lines if they are foreseen, and its prediction errors
    recall: Callable[[Vector], None]  # the readings of a tick ago, where `look` has not seen them
    note_loads: Callable[[], None]  # after a diagnosis; only what the loads change by from now on is suspect

    def __init__(self, rules: Rules, bound: Array) -> None:
        """`bound` weighs the sizes in the situation, as `Foresight.bound` does."""
        rig, (rest_readings, rest_efforts) = rules.rig, rules.rig.operating_point
        m, p = rig.n_inputs, rig.n_sensors
        sensors, previous, errors = names("y", p), names("previous", p), names("error", p)
        commands, loads, drives, pushes = (names(name, m) for name in ("command", "load", "drive", "push"))
        predictor = rules.observer.predictor if rules.observer else DiscreteSystem.static(np.zeros((p, m + p)))
        observer = Equations(predictor, [*pushes, *errors])
        predicted = [_less(f"({output})", -rest) for output, rest in zip(observer.outputs, rest_readings, strict=True)]
        estimate = list(observer.states)
        if rules.foresight and rules.foresight.has_lines:
            lines = zip(observer.lines, predictor.delays, strict=True)
            estimate += [f"{line}[{-1 - age}]" for line, ticks in lines for age in range(ticks)]
        deviations = [_less(drive, rest) for drive, rest in zip(drives, rest_efforts, strict=True)]

        look = [
            f"{listed(sensors)} = sensors",
            f"{listed(commands)} = commands",
            f"{listed(loads)} = loads",
            "clipped = 0.0",
        ]
        for command, load, drive, low, high in zip(
            commands, loads, drives, rig.effort_min, rig.effort_max, strict=True
        ):
            look += saturation_source(command, load, drive, low, high, ["clipped += 1.0"])
        look += [f"{error} = {y} - ({guess})" for error, y, guess in zip(errors, sensors, predicted, strict=True)]
        shares = []
        for i, y in enumerate(sensors):
            middle, half = _middle_and_half(rig.sensor_min[i], rig.sensor_max[i], rest_readings[i])
            look.append(f"place{i} = ({_less(y, middle)})*{number(1 / half)}")
            shares.append(f"place{i}")
            if math.isfinite(rig.speed_limits[i]):
                look += [f"pace{i} = ({y} - {previous[i]})*{number(1 / rig.speed_limits[i] / rig.sample_time)}"]
                look += [f"{previous[i]} = {y}"]
                shares.append(f"pace{i}")
        is_outside = " or ".join(f"not -1.0 < {share} < 1.0" for share in shares)
        nearness = weighted_sum(bound, [*map(_size, [*estimate, *errors, *deviations]), "1.0"])
        load_weights, error_weights = rules.suspicion_weights()
        found_loads = observer.states[len(observer.states) - len(load_weights) :]
        known_loads = names("known", len(found_loads))
        news = [*map("{} - {}".format, found_loads, known_loads), *errors]
        suspicion = weighted_sum([*load_weights, *error_weights], list(map(_size, news)))
        look.append(f"return {listed(drives)}, {listed(commands)}, clipped, {is_outside}, {nearness}, {suspicion}")

        extras = names("extra", len(observer.states))
        self.look, self.advance, self.predict, self.shift, self.estimate, self.note_loads, self.recall = (
            compile_functions(
                observer.variables | dict.fromkeys([*errors, *known_loads], "0.0") | dict.fromkeys(previous, "1e300"),
                {
                    "look(sensors, commands, loads)": look,
                    "advance(drives)": [
                        f"{listed(pushes)} = drives",
                        *(f"{push} -= {number(rest)}" for push, rest in zip(pushes, rest_efforts, strict=True) if rest),
                        *observer.advance,
                    ],
                    "predict()": [*(f"{error} = 0.0" for error in errors), f"return {listed(predicted)}"],
                    "shift(extras)": [f"{listed(extras)} = extras", *map("{} += {}".format, observer.states, extras)],
                    "estimate()": [f"return {listed([*estimate, *errors])}"],
                    "note_loads()": list(map("{} = {}".format, known_loads, found_loads)),
                    "recall(sensors)": [f"{listed(previous)} = sensors"],
                },
            )
        )


def _less(expression: str, amount: float) -> str:
    return f"{expression} - {number(amount)}" if amount else expression


def _size(expression: str) -> str:
    """A call of abs would add a twentieth to a whole simulated tick."""
    return f"(-size if (size := {expression}) < 0.0 else size)"


def _middle_and_half(low: float, high: float, rest: float) -> tuple[float, float]:
    """Of a range within the limits. With no limit at all, only a reading that is hardly finite leaves it."""
    room = 100 * min(rest - low, high - rest, 1e148) or 1.0
    low, high = low if math.isfinite(low) else rest - room, high if math.isfinite(high) else rest + room
    return (low + high) / 2, (high - low) / 2 * (1 - 1e-9)
