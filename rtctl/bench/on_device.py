"""Handing a run's controller and signals to a serial device."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from firmware_bridge.messages import INT32_MAX
from rtctl.backends.base import Backend
from rtctl.backends.serial import SerialBackend
from rtctl.backends.serial_loop import OnDeviceBackend
from rtctl.backends.stalls import with_stalls
from rtctl.controller.runnable import RunnableController
from rtctl.controller.stepper import Stepper
from rtctl.errors import InputError
from rtctl.lti.arrays import Vector
from rtctl.rig.rig import Extra, Rig
from rtctl.runtime.clock import UnpacedClock
from rtctl.runtime.experiment import Experiment
from rtctl.runtime.signals import Signals, TickSignals
from rtctl.runtime.start import rig_finder

_BLOCK_TICKS = 64
_LARGEST_COUNT = INT32_MAX // 4


def hand_over(
    backend: Backend, rig: Rig, runnable: RunnableController | None, experiment: Experiment
) -> tuple[Backend, Signals, Stepper]:
    """Uploads the law to an open backend. Gives what the PC's loop needs to follow it."""
    if not isinstance(backend, SerialBackend):
        raise InputError("--on-device needs a serial device. Add --backend serial.")
    if runnable is None or runnable.integer is None:
        raise InputError("--on-device runs a designed controller in int16. Give one.")
    if experiment.retune:
        raise InputError(
            "The device keeps one controller for a whole run. Remove [[retune]], or leave out --on-device."
        )
    if not (rig.resolutions and rig.dac_steps):
        raise InputError(f"{rig.source}: --on-device works in counts. Add 'sensor.resolution' and 'actuator.bits'.")
    extra = runnable.controller.extra_sensors
    sensor_steps = tuple(rig.resolutions[sensor] for sensor in rig.sensors_read(extra))
    if (tuple(runnable.integer.sensor_steps), tuple(runnable.integer.effort_steps)) != (sensor_steps, rig.dac_steps):
        raise InputError(f"This realisation was made for other converters than those of {rig.source}. Quantise again.")
    for limits, inwards in ((rig.effort_max, -0.5), (rig.effort_min, 0.5)):
        for limit, step in zip(limits, rig.dac_steps, strict=True):
            if math.isclose(limit / step % 1, 0.5, abs_tol=1e-6):  # the PC and the device might round it apart
                raise InputError(
                    f"{rig.source}: the actuator's limit of {limit:g} lies midway between two counts. For --on-device, "
                    f"make it {limit + inwards * step:.6g}."
                )
    unstarted, find = runnable.stepper(rig), rig_finder(rig, backend.present_efforts, extra)
    steps = (*sensor_steps, *rig.dac_steps, *sensor_steps)
    signals = SharedSignals(rig, experiment, extra, steps, lambda sensors: unstarted.started(find(sensors)))
    # The PC starts where the device did, whatever the first tick then reads.
    follower = replace(unstarted, start=lambda found: signals.stepper)
    pause = with_stalls(UnpacedClock(), rig, experiment.seed, paced=not backend.lock_step)
    return OnDeviceBackend(backend, runnable.integer.to_bytes(), signals, pause), signals, follower


class SharedSignals(Signals):
    """Rounded to whole counts. Once the device has been given a tick's, they stay, whatever is held afterwards.

    The device's controller counts from zero, so the origin is folded into its signals: the readings are taken from the
    set-points and the output disturbances, and the efforts are added to the input disturbances.
    It takes a set-point and an output disturbance for every sensor that it reads, each with its count in `steps`.
    """

    stepper: Stepper  # as `start` gave it, from the sensors

    def __init__(
        self, rig: Rig, experiment: Experiment, extra: Extra, steps: Sequence[float], start: Callable[[Vector], Stepper]
    ) -> None:
        super().__init__(rig, experiment)
        self._start, self.sensors = start, rig.sensors_read(extra)
        controlled, q, m = rig.controlled_among(extra), len(self.sensors), rig.n_inputs
        self._places = [*controlled, *range(q, q + m), *(q + m + i for i in controlled)]  # of the run's own signals
        self._device_steps, self._splits = np.array(steps), [rig.n_outputs, rig.n_outputs + m]
        self._steps = self._device_steps[self._places]
        self._rows: list[list[int]] = []
        self._first = self._given = 0  # the tick of the first row, and the first that the device has not had

    def between(self, first: int, end: int) -> Iterator[TickSignals]:
        del self._rows[max(first, self._given) - self._first :]
        del self._rows[: first - self._first]
        self._first = first
        self._extend(end)
        values = np.array(self._rows[: end - first]) * self._steps
        return zip(range(first, end), *(part.tolist() for part in np.hsplit(values, self._splits)), strict=True)

    def start_from(self, sensors: Vector) -> None:
        self.stepper = self._start(sensors)
        assert self.stepper.origin
        readings, efforts = map(np.array, self.stepper.origin)
        shifts = np.concatenate([-readings, efforts, -readings]) / self._device_steps
        self._shifts: list[int] = np.rint(shifts).astype(int).tolist()

    def counts(self, tick: int) -> list[int]:
        if tick >= self._first + len(self._rows):
            self._extend(tick + _BLOCK_TICKS)
        self._given = max(self._given, tick + 1)
        counts = self._shifts.copy()
        for place, count in zip(self._places, self._rows[tick - self._first], strict=True):
            counts[place] += count
        return counts

    def _extend(self, end: int) -> None:
        if (start := self._first + len(self._rows)) < end:
            values = np.array([[*r, *d, *offsets] for _, r, d, offsets in super().between(start, end)])
            self._rows += np.clip(np.rint(values / self._steps), -_LARGEST_COUNT, _LARGEST_COUNT).astype(int).tolist()
