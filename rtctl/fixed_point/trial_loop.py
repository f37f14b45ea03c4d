"""The closed loop in which realisations are scaled and tried, and the ranges that its signals cover."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from rtctl.analysis.closed_loop import check_fits, close_loop
from rtctl.controller.form import Controller
from rtctl.controller.saturation import saturation_source
from rtctl.controller.stepper import Stepper
from rtctl.controller.true_units import StartRule
from rtctl.errors import DesignError
from rtctl.fixed_point.spans import limits_from_origins
from rtctl.lti.arrays import Array
from rtctl.lti.discrete import DiscreteSystem, block_diagonal
from rtctl.lti.kernel import Equations, compile_functions, listed, names, rounded, simulate
from rtctl.lti.margins import FeedbackLoop
from rtctl.rig.rig import Rig

ROUNDOFF_TOLERANCE = 1e-9  # what is left where doubles should cancel, relative to the terms: 1e-16, ill-conditioned
_MIN_TICKS, _MAX_TICKS = 300, 6000  # of one step response, unless the delays need more
_WORK = 150_000  # ticks times states times channels; it shortens the runs of a large loop
_SETTLED = 1e-4  # of its peak; a step that is within this of its end has settled, far inside the trials' 1 %
_SPARE = 4  # an assumed range holds this many unit steps


@dataclass(frozen=True, eq=False)
class Scenario:
    """Each signal has a row for each tick. The controller is told of `overrides` to its effort, but not of `loads`."""

    effort_limits: Array  # a row of the lowest and a row of the highest
    setpoints: Array
    loads: Array
    offsets: Array
    overrides: Array

    def scaled(self, factor: float) -> "Scenario":
        signals = (self.setpoints, self.loads, self.offsets, self.overrides)
        return Scenario(self.effort_limits, *(signal * factor for signal in signals))


@dataclass(frozen=True, eq=False)
class Trace:
    scenario: Scenario
    measured: Array
    commands: Array
    applied: Array


@dataclass(frozen=True, eq=False)
class Converters:
    steps: tuple[float, ...]  # the rig's units per count
    dropped_bits: tuple[int, ...]  # the lowest, which do not fit in a word
    units: Array  # the rig's units per lowest bit of a word


class FixedPointTestLoop:
    """A controller on a rig's linear model, behind its converters and its effort limits.

    Signals are deviations from the controller's origin. Their *range* is the farthest that they may lie from any
    origin, which a word must hold. Their *room* is what they have either way from the middle of their limits.

    As in an integer program, each of the `p` measurements has a set-point in `system`, `linear` and every scenario.
    Only those in `controlled` have any weight.
    """

    def __init__(self, controller: Controller, rig: Rig) -> None:
        check_fits(rig, controller)
        self.controller, self.rig = replace(controller, friction=None), rig  # the linear part alone is realised
        extra, sensors = controller.extra_sensors, list(rig.sensors_read(controller.extra_sensors))
        self.p, self.m, self.controlled = len(sensors), rig.n_inputs, rig.controlled_among(extra)
        self.system, self.linear = map(self._with_every_setpoint, (controller.system, controller.linear()))
        # A run may try a controller on a plant that it cannot hold. Its arithmetic is then judged on its own plant.
        for plant in (each.sampled(extra=extra) for each in (rig, controller.rig) if each.has_model):
            self.plant, self.closed = plant, close_loop(plant, self.linear)
            if self.closed.is_stable():
                break
        else:
            raise DesignError("The loop is unstable even in floating point, so no word length helps. Design it again.")
        self.resolutions = np.array(rig.resolutions)[sensors] if rig.resolutions else None
        self.dac_steps = np.array(rig.dac_steps) if rig.dac_steps else None
        self.unit_steps, self.settles = self._unit_steps()
        self.ticks = self.unit_steps.shape[1]
        self.notes: list[str] = []
        self.limits = self._completed(limits_from_origins(rig, StartRule.of(controller), sensors))
        self.ranges, rooms = np.abs(self.limits).max(axis=(0, 1)), np.ptp(self.limits, axis=1).max(axis=0) / 2
        self.sensor_ranges, self.effort_ranges = np.split(self.ranges, [self.p])
        self.sensor_rooms, self.effort_rooms = np.split(rooms, [self.p])
        self.input_ranges = np.append(self.sensor_ranges, self.ranges)  # of the controller's inputs

    @cached_property
    def grid(self) -> Array:
        return FeedbackLoop(self.plant, self.controller.feedback()).grid

    def converters(self, width: int) -> tuple[Converters, Converters]:
        """Of the measurements and of the efforts. Where the rig states no count, a word spans twice the range."""

        def fit(ranges: Array, steps: Array | None) -> Converters:
            steps = ranges / 2 ** (width - 2) if steps is None else steps
            missing = np.ceil(np.log2(ranges / steps) - ROUNDOFF_TOLERANCE).astype(int) - (width - 1)
            dropped = np.maximum(missing, 0)
            return Converters(tuple(steps.tolist()), tuple(dropped.tolist()), np.ldexp(steps, dropped))

        return fit(self.sensor_ranges, self.resolutions), fit(self.effort_ranges, self.dac_steps)

    def at_rest(self, ticks: int, **signals: Array) -> Scenario:
        """A scenario that is zero but for `signals`, midway between the limits. Each may be one row, which holds."""
        zeros = (np.zeros((ticks, channels)) for channels in (self.p, self.m, self.p, self.m))
        rest = Scenario(np.array([-self.effort_rooms, self.effort_rooms]), *zeros)
        return replace(rest, **{name: getattr(rest, name) + values for name, values in signals.items()})

    def run(self, stepper: Stepper, scenario: Scenario, *, converters: bool = True) -> Trace:
        """As the real loop does, it tells the controller the effort after clipping and before the DAC's rounding."""
        p, m = self.p, self.m
        drives, measured, commands, applied = names("drive", m), names("y", p), names("c", m), names("u", m)
        plant = Equations(self.plant, drives)
        resolutions = self.resolutions if converters and self.resolutions is not None else [None] * p
        dac_steps = self.dac_steps if converters and self.dac_steps is not None else [None] * m
        lines = [f"y{i} = {rounded(plant.outputs[i], resolutions[i])} + offset{i}" for i in range(p)]
        setpoints = listed(f"r{i}" for i in self.controlled)
        lines.append(f"{listed(commands)} = output({setpoints}, {listed(measured)})")
        for i, (lowest, highest) in enumerate(scenario.effort_limits.T):
            lines.append(f"u{i} = c{i} + override{i}")
            lines += saturation_source(f"u{i}", f"load{i}", f"drive{i}", lowest, highest)
            lines.append(f"drive{i} = {rounded(f'drive{i}', dac_steps[i])}")
        lines += [f"update({listed(applied)})", *plant.advance, f"return {listed(measured + commands + applied)}"]
        inputs = names("r", p) + names("load", m) + names("offset", p) + names("override", m)
        source = {f"tick{listed(inputs)}": lines}
        (tick,) = compile_functions(plant.variables, source, output=stepper.output, update=stepper.update)
        signals = np.hstack([scenario.setpoints, scenario.loads, scenario.offsets, scenario.overrides])
        rows = np.fromiter(chain.from_iterable(map(tick, *signals.T.tolist())), float).reshape(len(signals), -1)
        return Trace(scenario, rows[:, :p], rows[:, p : p + m], rows[:, p + m :])

    def _with_every_setpoint(self, system: DiscreteSystem) -> DiscreteSystem:
        if len(self.controlled) == self.p:
            return system
        others = np.eye(system.n_inputs - len(self.controlled))
        return system.wired(inputs=block_diagonal(np.eye(self.p)[self.controlled], others))

    def _unit_steps(self) -> tuple[Array, bool]:
        """As [set-point or load, tick, measurement or effort], and whether their last third is settled."""
        count, delay = self.p + self.m, sum(self.closed.delays)
        ticks = _MIN_TICKS + 4 * (delay + self.closed.n_states)
        most = max(ticks, min(_MAX_TICKS, _WORK // ((1 + self.closed.n_states + len(self.closed.delays)) * count)))
        while True:
            ticks = min(ticks, most)
            steps = np.array(
                [simulate(self.closed, np.tile(row, (ticks, 1))) for row in np.eye(count + self.p)[:count]]
            )
            sizes = np.abs(steps).max(axis=1, keepdims=True)
            moving = np.abs(steps - steps[:, -1:]) > _SETTLED * sizes + ROUNDOFF_TOLERANCE * sizes.max(axis=0)
            needed = int(1.7 * np.flatnonzero(moving.any(axis=(0, 2))).max(initial=0))
            if needed <= ticks or ticks == most:
                return steps[:, : max(needed, _MIN_TICKS)], needed <= ticks
            ticks *= 3

    def _completed(self, limits: Array) -> Array:
        """For a limit that the rig lacks, a power of two that holds the usual steps, or as far as the other limit."""
        rig, p = self.rig, self.p
        sensors, efforts = np.split((limits[0, 1] - limits[0, 0]) / 2, [p])
        peaks = np.abs(self.unit_steps).max(axis=1)
        no_travel, no_limit = math.isinf(sensors[0]), math.isinf(efforts[0])
        holding = (np.abs(self.unit_steps[:p, -1, p:]) / efforts).max(axis=1)  # a unit set-point's share of the limit
        setpoints = 1 / np.maximum(1.0, _SPARE * holding) if no_travel else sensors / _SPARE
        loads = np.full(self.m, 1.0 if no_travel else 0.0) if no_limit else efforts / _SPARE
        reach = (np.concatenate([setpoints, loads])[:, None] * peaks).max(axis=0)
        assumed = 2 ** np.ceil(np.log2(_SPARE * np.maximum(reach, np.append(setpoints, loads + 1e-12))) - 0.01)
        if self.resolutions is not None:
            assumed[:p] = self.resolutions * (2**15 - 1)
        assumed = np.maximum(assumed, np.abs(np.nan_to_num(limits, posinf=0.0, neginf=0.0)).max(axis=(0, 1)))
        if no_travel:
            self.notes.append(_assumption("sensor.limit", "Set-points and measurements", assumed[:p], rig.sensor_unit))
        if no_limit:
            self.notes.append(_assumption("actuator.limit", "Efforts", assumed[p:], rig.effort_unit))
        return np.where(np.isinf(limits), np.sign(limits) * assumed, limits)


def _assumption(key: str, signals: str, ranges: Array, unit: str) -> str:
    sizes = ", ".join(f"±{size:.4g}" for size in ranges)
    within = f"{sizes} {unit}".strip()
    return f"{signals} are taken to stay within {within} of their start. Give '{key}' to set that range."
