"""Whether a richer model is worth its parameters.

The thresholds are empirical. tests/identify checks them on simulated and measured logs.
"""

import functools
import math

import numpy as np

from rtctl.identify import filtering
from rtctl.identify.transfer_fit import Solution
from rtctl.lti.arrays import Array

NEGLIGIBLE_ERROR = 5e-4  # of an output's size
_NONLINEAR_ERROR = 0.015  # what no linear model of a real rig should be asked to explain
_LEAST_GAIN = 0.01  # the share of the error that a parameter must remove, however many the rows
_CROWDED = 1.3  # modes within this ratio of frequencies can imitate friction
ARTEFACT_RATIO = 2.5  # an artefact is kept only if it cuts the error so many times
_ARTEFACT_PENALTY = math.log(ARTEFACT_RATIO)
_LEAST_DAMPING = 1e-3  # a smaller damping ratio counts as none
_FEW_PERIODS = 10


def score(solution: Solution, floor: float = NEGLIGIBLE_ERROR) -> float:
    """The logarithm of the error, plus a penalty for each artefact. Less is better."""
    sizes = np.linalg.norm(solution.errors, axis=0) + floor
    return float(np.mean(np.log(sizes))) + _ARTEFACT_PENALTY * count_artefacts(solution)


def improves_bic(simple: Solution, rich: Solution, handicap: float = 0.0) -> bool:
    """The Bayesian information criterion. Correlated errors count as fewer independent rows."""
    outputs, independent = rich.errors.shape[1], max(min(_independent_values(simple), _independent_values(rich)), 8.0)
    penalty, floor = max(_LEAST_GAIN, math.log(independent) / (2 * independent)), NEGLIGIBLE_ERROR
    if rich.shape.order > simple.shape.order and has_correlated_errors(rich):
        penalty, floor = max(penalty, 4 * _LEAST_GAIN), _NONLINEAR_ERROR
    gain = score(simple, floor) - score(rich, floor) - handicap
    return bool(gain > penalty / math.sqrt(outputs) * (_size(rich) - _size(simple)))


def needs_more_poles(simple: Solution, rich: Solution, *, closed_loop: bool) -> bool:
    """More poles must lower the error itself, and by more than fitting a disturbance would."""
    if rich.shape.order <= simple.shape.order:
        return improves_bic(simple, rich)
    # Spare poles can hide an artefact from the count, which is no gain.
    hidden = max(0, count_artefacts(simple) - count_artefacts(rich))
    slow = max(0, count_slow_modes(rich) - count_slow_modes(simple))
    if not improves_bic(simple, rich, _ARTEFACT_PENALTY * (hidden + slow)):
        return False
    # A closed loop's noise model is a first guess, which spare poles would improve. So each model gets its own.
    least = _LEAST_GAIN * max(1.0, _size(rich) - _size(simple)) / math.sqrt(rich.errors.shape[1])
    return not closed_loop or _innovation_size(simple) - _innovation_size(rich) > least


def explains_as_well(simple: Solution, rich: Solution) -> bool:
    """Whether each further pole removes under 2 % of the error."""
    sizes = [np.linalg.norm(each.errors, axis=0) + NEGLIGIBLE_ERROR for each in (simple, rich)]
    return bool(np.log(sizes[0] / sizes[1]).max() < 2 * _LEAST_GAIN * (rich.shape.order - simple.shape.order))


def is_near_perfect(solution: Solution) -> bool:
    return bool((np.linalg.norm(solution.errors, axis=0) < NEGLIGIBLE_ERROR).all())


def count_slow_modes(solution: Solution) -> int:
    """Undamped modes, and those that outlast a log holding few of their periods. Either can imitate a slow drift."""
    modes, duration = solution.shape.poles[solution.shape.poles.imag > 0], solution.duration
    undamped = -modes.real < _LEAST_DAMPING * np.abs(modes)
    outlasting = -modes.real < np.minimum(modes.imag, 3 / duration)
    return int(np.sum(undamped | (outlasting & (modes.imag * duration < _FEW_PERIODS * math.tau))))


def innovation_rms(errors: Array) -> float:
    """What is left of the errors once their own past has been used to predict them: a geometric mean over outputs."""
    taps = filtering.whitening_taps([errors], None, min(20, len(errors) // 10))
    left = filtering.whitened(errors.T, taps)
    return float(np.exp(np.mean(np.log(np.sqrt(np.mean(left**2, axis=1)) + 1e-300))))


def _innovation_size(solution: Solution) -> float:
    return math.log(innovation_rms(solution.errors) * math.sqrt(len(solution.errors)) + 1e-12)


def adds_a_mode(fewer: Solution | None, solution: Solution) -> bool:
    """Whether all its poles oscillate, and the latest pair lowers the cost by more than chance would."""
    poles = solution.shape.poles
    is_seen = fewer is None or solution.cost < (0.998 - 20 / len(solution.errors)) * fewer.cost
    return bool(is_seen and (np.abs(poles.imag) > np.abs(poles.real)).all() and not count_artefacts(solution))


def prefers_modes(modal: Solution, rival: Solution) -> bool:
    """A faint mode may fail the criterion and yet be real, while the rival's spare poles only imitate friction."""
    if rival.shape.order < modal.shape.order:
        return score(modal) < score(rival) + math.log(1.5)
    is_richer = rival.shape.order > modal.shape.order
    if not has_correlated_errors(rival):
        return score(modal) < score(rival) or (is_richer and not improves_bic(modal, rival))
    allowance = _ARTEFACT_PENALTY if is_richer else math.log(1.5)
    return score(modal, _NONLINEAR_ERROR) < score(rival, _NONLINEAR_ERROR) + allowance


def has_correlated_errors(solution: Solution) -> bool:
    """They show that the rig is not linear, so that every further pole would seem to help."""
    rows, outputs = solution.errors.shape
    return bool(solution.cost > outputs * (4 * NEGLIGIBLE_ERROR) ** 2 and _independent_values(solution) < rows / 3)


@functools.lru_cache(4)
def count_artefacts(solution: Solution) -> int:
    """Features by which a linear model mimics what is not linear. They fit one log, and mislead a design.

    Two closely spaced modes can imitate the linear decay that dry friction causes. A pole that a zero nearly cancels
    can imitate drift.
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
    return float(shape.order + shape.terms.sum() + solution.n_nuisances + shape.n_free_delays)


@functools.lru_cache(4)
def _independent_values(solution: Solution) -> float:
    return independent_rows(solution.errors)


def independent_rows(errors: Array) -> float:
    """How many rows of white noise would tell as much."""
    rows = len(errors)
    length = 2 ** math.ceil(math.log2(1.1 * rows + 1))
    correlation = np.fft.irfft(np.abs(np.fft.rfft(errors, length, axis=0)) ** 2, axis=0)[: rows // 10 + 1]
    memory = 2 * np.sum((correlation / np.maximum(correlation[0], 1e-300)) ** 2, axis=0) - 1
    return rows / max(float(memory.mean()), 1.0)
