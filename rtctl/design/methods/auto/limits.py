"""The limits of `auto`: their defaults, and a finished controller's own figures, as `rtctl analyze` measures them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np

from rtctl.analysis.closed_loop import controlled_loop, feedback_loop
from rtctl.analysis.summary import count_noise_rms
from rtctl.analysis.worst_case import worst_case
from rtctl.controller.form import Controller
from rtctl.design.synthesis.disturbances import Disturbances
from rtctl.design.synthesis.room import effort_size
from rtctl.design.synthesis.tuning import default_lambda
from rtctl.design.synthesis.usability import AIMED_MS
from rtctl.lti.arrays import Array
from rtctl.lti.discrete import DiscreteSystem
from rtctl.lti.kernel import simulate
from rtctl.rig.rig import Extra, Rig

DELAY_MARGIN = "min_delay_margin"
COUNT_NOISE = "max_effort_noise"
SENSITIVITY_LIMITS = ("max_sensitivity", "max_worst_sensitivity")
_WORST_OVER_NOMINAL = 1.25
_NOISE_SHARE = 0.01  # of `effort_size`, rms
_NOISE_OVER_PLANT_INVERSE = 20.0
_DELAY_MARGIN_TICKS = 0.5  # a tick may be this late before it counts as missed
_MAX_TICKS = 2**18

Shape = Callable[[int], Array]  # gives the first so many ticks of a disturbance


def floor_of(name: str) -> int:
    """What a figure is counted from: no loop has an Ms below 1."""
    return 1 if name in SENSITIVITY_LIMITS else 0


def default_limits(rig: Rig, max_sensitivity: float | None, extra: Extra = ()) -> dict[str, float]:
    ms = max_sensitivity or AIMED_MS
    name = "max_noise"
    if rig.resolutions and math.isfinite(effort_size(rig)):
        noise = _NOISE_SHARE * effort_size(rig)
        if extra:  # their units and counts may differ, so no one gain would do
            name = COUNT_NOISE
        else:
            noise = noise * math.sqrt(12) / rig.resolutions[rig.controlled[0]]
    else:
        # Off the imaginary axis, where a resonance or a notch would mislead.
        s = np.exp(1.2j) / default_lambda(rig)
        model = rig.model()
        noise = _NOISE_OVER_PLANT_INVERSE / abs(model.delayed(-model.longest_delay).response(s)[0, 0, 0])
    limits = {"max_sensitivity": ms, name: float(f"{noise:.3g}")}
    limits |= {"max_worst_sensitivity": _WORST_OVER_NOMINAL * ms} if rig.uncertainty else {}
    return limits | {DELAY_MARGIN: _DELAY_MARGIN_TICKS * rig.sample_time}


@dataclass(frozen=True)
class Measures:
    values: dict[str, float]  # by the name of the limit on each
    worst_scale: dict[str, float]

    def excess(self, limits: Mapping[str, float]) -> dict[str, float]:
        """Each figure over its limit, turned so that above 1 is too much."""
        pairs = {name: (self.values[name] - floor_of(name), limit - floor_of(name)) for name, limit in limits.items()}
        return {
            name: limit / max(figure, 1e-300) if name == DELAY_MARGIN else figure / limit
            for name, (figure, limit) in pairs.items()
        }


def measure(controller: Controller, disturbances: Disturbances, step_size: float) -> Measures:
    rig, loop, extra = controller.rig, feedback_loop(controller), controller.extra_sensors
    worst = worst_case(rig, loop.feedback, extra) if rig.uncertainty else None
    closed = controlled_loop(rig, controller)
    efforts = [
        np.abs(_settled_response(closed, port, np.ones)[:, 1]).max() if loop.stable else math.inf
        for port, is_used in enumerate(effort_steps(disturbances), start=1)
        if is_used
    ]
    values = {
        "max_sensitivity": loop.ms_if_stable(),
        **({"max_worst_sensitivity": worst.ms} if worst else {}),
        "max_noise": loop.noise_gain(),
        **({} if (rms := count_noise_rms(rig, loop, extra)) is None else {COUNT_NOISE: rms}),
        "max_effort": step_size * float(max(efforts)),
        DELAY_MARGIN: loop.margins().delay_ticks * rig.sample_time,
    }
    return Measures(values, worst.scale if worst else {})


def effort_steps(disturbances: Disturbances) -> tuple[bool, bool]:
    """Whether the peak effort is that of a step at the input, and of one at the output."""
    return disturbances.input_step, disturbances.output_step or not disturbances.input_step


def rejection_index(rig: Rig, controller: Controller, disturbances: Disturbances, index: str) -> float:
    """The ISE or IAE of a disturbance of size 1 in the linear loop, until it has died away. Several disturbances give
    the geometric mean."""
    closed = controlled_loop(rig, controller)
    if not closed.is_stable():
        return math.inf
    period = rig.sample_time
    others: list[tuple[int, Shape]] = [(1, np.ones), (2, np.ones), (2, lambda count: period * np.arange(count))]
    cases = [(2, _sine(rate * period)) for rate in disturbances.sines]
    cases += compress(others, [disturbances.input_step, disturbances.output_step, disturbances.output_ramp])
    product = 1.0
    for port, shape in cases:
        error = np.abs(_settled_response(closed, port, shape)[:, 0])
        lingers = error[-len(error) // 4 :].max() > 1e-2 * error.max()
        product *= math.inf if lingers else float(np.sum(error**2 if index == "ise" else error)) * period
    return float(product ** (1 / len(cases)))


def _sine(angle: float) -> Shape:
    return lambda count: np.sin(angle * np.arange(count))


def _settled_response(closed: DiscreteSystem, port: int, shape: Shape) -> Array:
    """The output and the effort, after a disturbance at the input (port 1) or at the output (port 2)."""
    path, length = closed.wired(inputs=np.eye(3)[:, [port]]), 512 + 8 * sum(closed.delays)
    while True:
        response = simulate(path, shape(length))
        error = np.abs(response[:, 0])
        if length >= _MAX_TICKS or error[length // 2 :].sum() <= 1e-4 * error.sum():
            return response
        length *= 4
