"""Whether the records bear a model out where a loop round it would cross over."""

from collections.abc import Sequence

import numpy as np

from rtctl.analysis.closed_loop import feedback_loop
from rtctl.design.registry import design_controller
from rtctl.errors import DesignError
from rtctl.identify.records import Record
from rtctl.identify.spectra import lines_of_steps
from rtctl.lti.arrays import Array
from rtctl.rig.rig import Rig

_BAND_RATIO = 1.5  # either way from its centre
_LEAST_LINES = 3
_WORST_ERROR = 2.0  # that of a wrong sign
_STANDARD_ERRORS = 2.0


def unsupported_band(rig: Rig, records: Sequence[Record], simulated: Sequence[Array]) -> tuple[float, float] | None:
    """The frequencies at which the default design would not survive the error that the records leave possible.

    A loop survives a relative error under 1/|T|, and at low frequencies an inverse one under 1/|S|.
    Only a single loop is judged.
    """
    if not rig.is_single_loop:
        return None
    try:
        controller = design_controller(rig)
    except DesignError:
        return None  # then there is no default design to mislead
    if controller.extra_sensors:
        return None
    angles = np.geomspace(1e-5 * np.pi, np.pi, 121)
    loop = feedback_loop(controller)
    exposure = np.minimum(loop.sensitivity_gain(angles), loop.complementary_gain(angles))
    matters = exposure * _WORST_ERROR > 1
    frequencies = angles[matters] / rig.sample_time
    errors = [_relative_errors(rig, *pair, frequencies) for pair in zip(records, simulated, strict=True)]
    unsafe = frequencies[np.min(errors, axis=0) * exposure[matters] > 1]
    return (float(unsafe[0]), float(unsafe[-1])) if len(unsafe) else None


def _relative_errors(rig: Rig, record: Record, simulated: Array, frequencies: Array) -> Array:
    """Of the model in a band about each: the part of the residual that follows the input, and what noise could hide."""
    sensor = rig.controlled[0]
    residual = np.where(record.seen, record.outputs[:, sensor] - simulated[:, sensor], 0.0)
    signals = np.column_stack([record.inputs[:, 0], residual])
    inputs, residuals = lines_of_steps(signals, np.append(record.before, residual[: 1 + len(record) // 100].mean()))[
        1:
    ].T
    lines = np.arange(1, len(inputs) + 1) * 2 * np.pi / (len(record) * record.period)
    model, errors = rig.model(), []
    for centre in frequencies:
        band = np.flatnonzero(np.abs(np.log(lines / max(centre, lines[0]))) < np.log(_BAND_RATIO))
        if not len(band) or centre * len(record) * record.period < 1:  # the record is too coarse, or too short
            errors.append(np.inf)
            continue
        band = np.arange(band[0], min(len(lines), max(band[-1] + 1, band[0] + _LEAST_LINES)))
        coarse = np.linspace(lines[band[0]], lines[band[-1]], min(len(band), 200))
        response = model.response(1j * coarse)[:, 0, 0] * np.exp(-0.5j * coarse * record.period)
        expected = np.interp(lines[band], coarse, response) * inputs[band]
        power = np.vdot(expected, expected).real + 1e-300
        bias = np.vdot(expected, residuals[band]) / power
        noise = np.mean(np.abs(residuals[band] - bias * expected) ** 2) / power
        errors.append(abs(bias) + _STANDARD_ERRORS * np.sqrt(noise))
    return np.array(errors)
