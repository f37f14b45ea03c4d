"""Whether a richer model has earned its parameters."""

import functools
import math

import numpy as np

from rtctl.identify import filtering
from rtctl.identify.transfer_fit import Solution

NEGLIGIBLE_ERROR = 5e-4  # of an output's size
_NONLINEAR_ERROR = 0.015  # what no linear model of a real rig should be asked to explain
_LEAST_GAIN = 0.01  # the share of the error that a parameter must remove, however many the rows
_CROWDED = 1.3  # a ratio of frequencies
_ARTEFACT_PRICE = math.log(2.5)
_LEAST_DAMPING = 1e-3
_FEW_SWINGS = 10


def merit(solution: Solution, floor: float = NEGLIGIBLE_ERROR) -> float:
    """The logarithm of the error, with the price of its artefacts. Less is better."""
    sizes = np.linalg.norm(solution.errors, axis=0) + floor
    return float(np.mean(np.log(sizes))) + _ARTEFACT_PRICE * artefacts(solution)


def pays(simple: Solution, rich: Solution, handicap: float = 0.0) -> bool:
    """Schwarz's criterion, with the rows counted as the independent values that their errors amount to."""
    outputs, independent = rich.errors.shape[1], max(min(_independent_values(simple), _independent_values(rich)), 8.0)
    price, floor = max(_LEAST_GAIN, math.log(independent) / (2 * independent)), NEGLIGIBLE_ERROR
    if rich.shape.order > simple.shape.order and errs_in_a_pattern(rich):
        price, floor = max(price, 4 * _LEAST_GAIN), _NONLINEAR_ERROR
    gain = merit(simple, floor) - merit(rich, floor) - handicap
    return bool(gain > price / math.sqrt(outputs) * (_size(rich) - _size(simple)))


def earns_its_poles(simple: Solution, rich: Solution, *, closed_loop: bool) -> bool:
    """More poles must pay by the error alone, and in ways that a disturbance cannot bring about."""
    if rich.shape.order <= simple.shape.order:
        return pays(simple, rich)
    # Spare poles can hide an artefact from the count, which is no gain.
    hidden = max(0, artefacts(simple) - artefacts(rich))
    lingering = max(0, len(lingering_modes(rich)) - len(lingering_modes(simple)))
    if not pays(simple, rich, _ARTEFACT_PRICE * (hidden + lingering)):
        return False
    # A closed loop's noise model is a first guess, and spare poles would mend it. So each rival gets its own.
    least = _LEAST_GAIN * max(1.0, _size(rich) - _size(simple)) / math.sqrt(rich.errors.shape[1])
    return not closed_loop or _unforeseeable_error(simple) - _unforeseeable_error(rich) > least


def is_near_perfect(solution: Solution) -> bool:
    return bool((np.linalg.norm(solution.errors, axis=0) < NEGLIGIBLE_ERROR).all())


def lingering_modes(solution: Solution) -> list[float]:
    """Modes that never die out, or outlast a log that shows few of their swings. They can draw any slow drift."""
    return [
        abs(pole)
        for pole in solution.shape.poles.tolist()
        if pole.imag > 0
        and (
            -pole.real < _LEAST_DAMPING * abs(pole)
            or (
                -pole.real < min(pole.imag, 3 / solution.duration)
                and pole.imag * solution.duration < _FEW_SWINGS * math.tau
            )
        )
    ]


def _unforeseeable_error(solution: Solution) -> float:
    """The logarithm of what is left of the error once its own past has been used to predict it."""
    errors = solution.errors
    taps = filtering.whitening_taps([errors], None, min(20, len(errors) // 10))
    return float(np.mean(np.log(np.linalg.norm(filtering.whitened(errors.T, taps), axis=1) + 1e-12)))


def adds_a_mode(fewer: Solution | None, solution: Solution) -> bool:
    """Whether all its poles swing, and the latest pair shows in the data, however faintly."""
    poles = solution.shape.poles
    is_seen = fewer is None or solution.cost < (0.998 - 20 / len(solution.errors)) * fewer.cost
    return bool(is_seen and (np.abs(poles.imag) > np.abs(poles.real)).all() and not artefacts(solution))


def modes_hold_against(modal: Solution, rival: Solution) -> bool:
    """A faint mode may add too little to pay and yet be real, while the rival's spare poles only chase friction."""
    if rival.shape.order < modal.shape.order:
        return merit(modal) < merit(rival) + math.log(1.5)
    if not errs_in_a_pattern(rival):
        return merit(modal) < merit(rival) or (rival.shape.order > modal.shape.order and not pays(modal, rival))
    allowance = _ARTEFACT_PRICE if rival.shape.order > modal.shape.order else math.log(1.5)
    return merit(modal, _NONLINEAR_ERROR) < merit(rival, _NONLINEAR_ERROR) + allowance


def errs_in_a_pattern(solution: Solution) -> bool:
    """That shows a rig that is not linear. More poles would chase the pattern without end."""
    rows, outputs = solution.errors.shape
    return bool(solution.cost > outputs * (4 * NEGLIGIBLE_ERROR) ** 2 and _independent_values(solution) < rows / 3)


@functools.lru_cache(4)
def artefacts(solution: Solution) -> int:
    """Features by which a linear model mimics what is not linear. They fit one log, and mislead a design.

    Dry friction makes a swing die out evenly, which two crowded modes can imitate. Drift is imitated by a pole that
    a zero all but cancels.
    """
    poles = solution.shape.poles
    modes = np.sort(np.abs(poles[poles.imag > 0.3 * np.abs(poles.real)]))
    zeros = [np.roots(num) for row in solution.nums for num in row if np.isfinite(num).all()]
    # A zero cancels only its nearest pole. With several inputs, each numerator cancels the poles of the others.
    distances = [np.abs(roots[:, None] - poles) for roots in zeros]
    distances = [np.where(each == each.min(axis=1, keepdims=True), each, np.inf) for each in distances]
    cancelled = 0
    for i in np.flatnonzero(poles.imag >= 0):
        reach = max(0.5 * abs(poles[i].real), 2 / solution.duration)
        cancelled += all(np.any(each[:, i] < reach) for each in distances)
    return int(np.sum(modes[1:] < _CROWDED * modes[:-1])) + cancelled


def _size(solution: Solution) -> float:
    shape = solution.shape
    return float(shape.order + shape.terms.sum() + solution.n_nuisances + len(shape.delays) * shape.free_delays)


@functools.lru_cache(4)
def _independent_values(solution: Solution) -> float:
    rows = len(solution.errors)
    length = 2 ** math.ceil(math.log2(1.1 * rows + 1))
    correlation = np.fft.irfft(np.abs(np.fft.rfft(solution.errors, length, axis=0)) ** 2, axis=0)[: rows // 10 + 1]
    memory = 2 * np.sum((correlation / np.maximum(correlation[0], 1e-300)) ** 2, axis=0) - 1
    return rows / max(float(memory.mean()), 1.0)
