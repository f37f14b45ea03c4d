"""The structured singular value μ for full complex blocks, of many matrices at once.

The upper bound is the least σ̄(D·M·D⁻¹) over one scale for each block. σ̄ has a kink wherever two singular values meet,
which is where its minimum usually lies. So Newton's method works on the p-norm of the singular values, whose logarithm
is smooth and convex in the logarithms of the scales, and follows the minimum as p grows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rtctl.lti.arrays import Array, ComplexArray

Blocks = Sequence[tuple[int, int]]  # how many of M's rows each block reads, and how many of its columns it drives

_POWER_GROWTH = 8.0
_LONGEST_STEP = 3.0
_LARGEST_LOG_SCALE = 60.0
_MAX_ROUNDS = 120
_TINY = 1e-150


@dataclass(frozen=True)
class Scaling:
    """Matrices with their best scalings. Each array has a first axis over the matrices."""

    log_scales: Array  # a column for each block
    left: ComplexArray  # singular vectors of the scaled matrix, as columns
    values: Array
    right: ComplexArray
    shares: Array  # of each singular value in the p-norm; they sum to 1

    @property
    def upper(self) -> Array:
        return self.values[:, 0]


def mu_upper(matrices: ComplexArray, blocks: Blocks, tolerance: float = 1e-5) -> Array:
    """Never below μ, and equal to it for up to three blocks. `tolerance` is relative."""
    return best_scaling(matrices, blocks, tolerance=tolerance).upper


def mu_bounds(matrices: ComplexArray, blocks: Blocks) -> tuple[Array, Array]:
    """The lower and the upper bound. The lower one is attained by a perturbation that the power iteration found."""
    scaled = best_scaling(matrices, blocks)
    rows, columns = _members(blocks)
    balanced = _scale(_squared(matrices, rows.shape[1]), scaled.log_scales, rows, columns)
    first, second = scaled.right[:, :, 0], scaled.right[:, :, min(1, rows.shape[1] - 1)]
    lower = np.zeros(len(matrices))
    # Where the two largest singular values meet, the worst direction is some mixture of their vectors.
    for mixture in (0, 1, -1, 1j, -1j):
        open_ = np.flatnonzero(lower < (1 - 1e-4) * scaled.upper)
        if len(open_):
            found = _power_iteration(balanced[open_], (first + mixture * second)[open_], rows, columns)
            lower[open_] = np.maximum(lower[open_], found)
    return np.minimum(lower, scaled.upper), scaled.upper


def best_scaling(
    matrices: ComplexArray,
    blocks: Blocks,
    *,
    tolerance: float = 1e-5,
    power: float | None = None,
    start: Array | None = None,
) -> Scaling:
    """The scalings that minimise σ̄, or else the norm of this `power`, for which `start` may give nearby log-scales."""
    rows, columns = _members(blocks)
    count, size = len(matrices), rows.shape[1]
    square = _squared(matrices, size)
    powers = np.full(count, 8.0 if power is None or start is None else power)
    final_power = 1 / tolerance if power is None else power
    scales = _balancing(square, rows, columns) if start is None else start.copy()
    left, right = np.zeros((2, count, size, size), dtype=complex)
    values, steps = np.zeros((count, size)), np.zeros_like(scales)
    to_beat, active = np.full(count, np.inf), np.arange(count)

    for _ in range(_MAX_ROUNDS):
        trial = np.clip(scales[active] + steps[active], -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)
        u, s, vh = np.linalg.svd(_scale(square[active], trial, rows, columns))
        better = log_norm(s, powers[active])[0] < to_beat[active]
        worse, at = active[~better], active[better]
        steps[worse] /= 4
        scales[at], values[at], left[at], right[at] = trial[better], s[better], u[better], _adjoint(vh[better])
        if len(blocks) == 1:
            break
        p = powers[at]
        step, drift, gain, smoothing = _newton(left[at], values[at], right[at], p, rows, columns)
        raised = np.where(gain * p < 0.1, np.minimum(p * _POWER_GROWTH, np.maximum(final_power, p)), p)
        step += drift * (1 - p / raised)[:, None]
        steps[at] = step / np.maximum(1, np.abs(step).max(axis=1) / _LONGEST_STEP)[:, None]
        powers[at], to_beat[at] = raised, log_norm(values[at], raised)[0]
        sharp_enough = (p >= final_power) | (smoothing < (tolerance if power is None else 0))
        unfinished = at[~(sharp_enough & (gain < tolerance / 4)) & (values[at, 0] > _TINY)]
        # If even a very short step fails, this power has converged, and the next is tried.
        stuck = np.abs(steps[worse]).max(axis=1) * powers[worse] < 1e-4
        retry = worse[stuck & (powers[worse] < final_power)]
        powers[retry], to_beat[retry] = np.minimum(powers[retry] * _POWER_GROWTH, final_power), np.inf
        active = np.concatenate([unfinished, worse[~stuck], retry])
        if not len(active):
            break
    return Scaling(scales, left, values, right, log_norm(values, powers if power is None else power)[1])


def worst_gain(
    matrices: ComplexArray, blocks: Blocks, *, tolerance: float = 1e-8, power: float | None = None
) -> tuple[Array, Scaling]:
    """The largest gain round the last block while the others stay up to 1, which must be unable to destabilise M.

    It is 1/x, where weighing the last block's rows by x brings μ to 1 (Zafiriou and Morari's Theorem 1). log μ is
    convex in log x, so Newton's method closes in from the nominal gain. Also gives the scalings found there.
    """
    n_rows, n_columns = blocks[-1]
    floor = 1e-12 * np.abs(matrices[:, -n_rows:]).max(axis=(1, 2)) + _TINY
    gains = np.maximum(np.linalg.norm(matrices[:, -n_rows:, -n_columns:], 2, axis=(1, 2)), floor)
    scaled = None
    for _ in range(40):
        weighed = matrices.copy()
        weighed[:, -n_rows:] /= gains[:, None, None]
        start = None if scaled is None or power is None else scaled.log_scales
        scaled = best_scaling(weighed, blocks, tolerance=tolerance, power=power, start=start)
        excess = np.log(scaled.upper + _TINY) if power is None else log_norm(scaled.values, power)[0]
        change = np.clip(excess / np.maximum(last_block_share(scaled, blocks), 1e-9), -10, 10)
        gains = np.maximum(gains * np.exp(change), floor)
        if np.all((change**2 < tolerance) | (gains <= floor)):
            break
    assert scaled is not None
    return gains, scaled


def last_block_share(scaled: Scaling, blocks: Blocks) -> Array:
    """∂log μ/∂log x, where x weighs the last block's rows."""
    return np.asarray((_members(blocks)[0][-1] @ np.abs(scaled.left) ** 2 * scaled.shares).sum(axis=1))


def log_norm(values: Array, power: Array | float) -> tuple[Array, Array]:
    """The logarithm of each row's p-norm, and each entry's share in it. The largest entry comes first."""
    largest = values[:, 0] + _TINY
    terms = ((values + _TINY) / largest[:, None]) ** np.reshape(power, (-1, 1))
    total = terms.sum(axis=1)
    return np.log(largest) + np.log(total) / power, terms / total[:, None]


def log_norm_gradient(scaled: Scaling, blocks: Blocks) -> ComplexArray:
    """G such that the least log-norm changes by Re Σ conj(G)·dM. At their optimum the scalings' change adds nothing."""
    slopes = (scaled.left * (scaled.shares / (scaled.values + _TINY))[:, None, :]) @ _adjoint(scaled.right)
    n_rows, n_columns = np.sum(blocks, axis=0)
    return _scale(slopes, scaled.log_scales, *_members(blocks))[:, :n_rows, :n_columns]


def _newton(
    left: ComplexArray, values: Array, right: ComplexArray, power: Array, rows: Array, columns: Array
) -> tuple[Array, Array, Array, Array]:
    """Newton's step; how far the minimum drifts as p → ∞; the step's expected gain; and what smoothing costs."""
    count, size = values.shape
    p = power[:, None]
    ratios = (values + _TINY) / (values[:, :1] + _TINY)
    logs, shares = np.log(ratios), log_norm(values, power)[1]
    # Each block's projector, in the bases of the left and of the right singular vectors. The last scale stays put.
    seen, driven = (
        members[:-1] @ (basis.conj()[:, :, :, None] * basis[:, :, None, :]).reshape(count, size, size * size)
        for members, basis in ((rows, left), (columns, right))
    )
    apart, together = seen - driven, seen + driven
    slopes = apart[:, :, :: size + 1].real
    mean_log = (shares * logs).sum(axis=1)
    pulls = slopes @ np.stack([shares, p * shares * (logs - mean_log[:, None])], axis=2)

    # The divided differences of σ^p, in a form that holds where two singular values meet.
    gaps = np.maximum(np.abs(logs[:, :, None] - logs[:, None, :]), 1e-100)
    differences = -np.expm1(-p[:, :, None] * gaps) * np.maximum(shares[:, :, None], shares[:, None, :]) / 2
    differences, tangent = differences.reshape(count, 1, size * size), np.tanh(gaps / 2).reshape(count, 1, size * size)
    curvature = (
        apart * (differences / tangent) @ _adjoint(apart) + together * (differences * tangent) @ _adjoint(together)
    ).real
    gradient = pulls[:, :, :1]
    curvature -= p[:, :, None] * gradient * gradient.transpose(0, 2, 1)
    # Where the function is nearly straight, as for a triangular matrix, this keeps the step to a few units.
    damping = np.abs(gradient).max(axis=1) / (2 * _LONGEST_STEP) + 1e-13 * p
    moves = -np.linalg.solve(curvature + damping[:, :, None] * np.eye(len(rows) - 1), pulls)
    gain = -(moves[:, :, 0] * pulls[:, :, 0]).sum(axis=1)
    moves = np.concatenate([moves, np.zeros((count, 1, 2))], axis=1)
    return moves[:, :, 0], moves[:, :, 1], gain, -mean_log


def _balancing(matrices: ComplexArray, rows: Array, columns: Array) -> Array:
    """Osborne's log-scales, which minimise the Frobenius norm."""
    energy = rows @ np.abs(matrices) ** 2 @ columns.T
    floor = 1e-24 * energy.max(axis=(1, 2), keepdims=True) + _TINY
    energy = (energy + floor) * (1 - np.eye(len(rows))) + _TINY
    squares = np.ones((len(matrices), len(rows)))
    for _ in range(4):
        for k in range(len(rows)):
            squares[:, k] = np.sqrt((energy[:, :, k] * squares).sum(axis=1) / (energy[:, k] / squares).sum(axis=1))
    return np.asarray(np.log(squares / squares[:, -1:]) / 2)


def _power_iteration(matrices: ComplexArray, start: ComplexArray, rows: Array, columns: Array) -> Array:
    """Packard and Doyle's. Any Δ of norm 1 proves μ ≥ ρ(M·Δ), whether the iteration has settled or not."""

    def unit_blocks(vectors: ComplexArray, members: Array) -> tuple[ComplexArray, Array]:
        lengths = np.sqrt(np.abs(vectors) ** 2 @ members.T) + _TINY
        return vectors / (lengths @ members + _TINY), lengths / lengths.max(axis=1, keepdims=True)

    driven = dual = start
    best = np.zeros(len(matrices))
    for turn in range(1, 61):
        seen, seen_lengths = unit_blocks((matrices @ driven[:, :, None])[:, :, 0], rows)
        weighed = seen * (unit_blocks(dual, columns)[1] @ rows)
        dual = (_adjoint(matrices) @ weighed[:, :, None])[:, :, 0]
        direction = unit_blocks(dual, columns)[0]
        driven = direction * (seen_lengths @ columns)
        if turn in (1, 10, 30, 60):
            perturbation = direction[:, :, None] * seen.conj()[:, None, :] * (columns.T @ rows)
            best = np.maximum(best, np.abs(np.linalg.eigvals(matrices @ perturbation)).max(axis=1))
    return best


def _members(blocks: Blocks) -> tuple[Array, Array]:
    """For each block, which rows and which columns are its own, once M is padded to a square."""
    return _kept_members(tuple(blocks))


@lru_cache(16)
def _kept_members(blocks: tuple[tuple[int, int], ...]) -> tuple[Array, Array]:
    size = int(np.sum(blocks, axis=0).max())
    rows, columns = np.zeros((2, len(blocks), size))
    for members, counts in zip((rows, columns), zip(*blocks, strict=True), strict=True):
        members[np.repeat(np.arange(len(blocks)), counts), np.arange(sum(counts))] = 1
    return rows, columns


def _squared(matrices: ComplexArray, size: int) -> ComplexArray:
    square = np.zeros((len(matrices), size, size), dtype=complex)
    square[:, : matrices.shape[1], : matrices.shape[2]] = matrices
    return square


def _scale(matrices: ComplexArray, log_scales: Array, rows: Array, columns: Array) -> ComplexArray:
    return np.asarray(matrices * np.exp((log_scales @ rows)[:, :, None] - (log_scales @ columns)[:, None, :]))


def _adjoint(matrices: ComplexArray) -> ComplexArray:
    return matrices.conj().transpose(0, 2, 1)
