"""Discrete linear systems with delay lines: the one form of sampled plants, controllers and closed loops."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from rtctl.lti.arrays import Array, ComplexArray
from rtctl.lti.stability import CIRCLE_TOLERANCE, inside_circle
from rtctl.lti.winding import RESOLVED_STEP, has_no_net_turn, refined_phase_steps

_MAX_STATES_SOLVED_DIRECTLY = 48
_MAX_STATES_FOR_EIGENVALUES = 200


@dataclass(frozen=True, eq=False)
class DiscreteSystem:
    """x[k+1] = a·x + b·(u, w) and (y, v) = c·x + d·(u, w), where delay line j gives w_j[k] = v_j[k − delays[j]].

    The last len(delays) columns of b and d, and rows of c and d, belong to the lines. Each is at least one tick long.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    delays: tuple[int, ...] = ()

    @classmethod
    def static(cls, gain: ArrayLike) -> Self:
        d = np.atleast_2d(np.asarray(gain, dtype=float))
        return cls(np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((d.shape[0], 0)), d)

    @classmethod
    def delay(cls, ticks: int) -> Self:
        if ticks == 0:
            return cls.static(1.0)
        return cls(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((2, 0)), np.array([[0.0, 1.0], [1.0, 0.0]]), (ticks,))

    @property
    def n_states(self) -> int:
        """States outside the delay lines."""
        return len(self.a)

    @property
    def n_inputs(self) -> int:
        return int(self.d.shape[1]) - len(self.delays)

    @property
    def n_outputs(self) -> int:
        return int(self.d.shape[0]) - len(self.delays)

    def wired(
        self,
        *,
        inputs: ArrayLike | None = None,
        outputs: ArrayLike | None = None,
        loop: ArrayLike | None = None,
        direct: ArrayLike | None = None,
    ) -> "DiscreteSystem":
        """The system from e to outputs·y + direct·e when u = inputs·e + loop·y. Omitted matrices change nothing."""
        m, p, lines = self.n_inputs, self.n_outputs, len(self.delays)
        feed = block_diagonal(np.eye(m) if inputs is None else inputs, np.eye(lines))
        pick = block_diagonal(np.eye(p) if outputs is None else outputs, np.eye(lines))
        a, b, c, d = self.a, self.b @ feed, self.c, self.d @ feed
        if loop is not None:
            back = block_diagonal(loop, np.zeros((lines, lines)))
            c, d = (_solve_static_loop(self.d @ back, matrix) for matrix in (c, d))
            a, b = a + self.b @ back @ c, b + self.b @ back @ d
        c, d = pick @ c, pick @ d
        if direct is not None:
            d = d + block_diagonal(direct, np.zeros((lines, lines)))
        return DiscreteSystem(a, b, c, d, self.delays)

    def then(self, following: "DiscreteSystem") -> "DiscreteSystem":
        """This system's outputs feed the inputs of `following`."""
        both = stack(self, following)
        loop = np.zeros((both.n_inputs, both.n_outputs))
        loop[self.n_inputs :, : self.n_outputs] = np.eye(self.n_outputs)
        inputs, outputs = np.eye(both.n_inputs)[:, : self.n_inputs], np.eye(both.n_outputs)[self.n_outputs :]
        return both.wired(inputs=inputs, outputs=outputs, loop=loop)

    def dense(self) -> "DiscreteSystem":
        """The same system with each tick of delay as a state of its own, placed after the others, newest first."""
        n, m, p = self.n_states, self.n_inputs, self.n_outputs
        size = n + sum(self.delays)
        oldest = n + np.cumsum(self.delays, dtype=int) - 1
        newest = oldest - np.array(self.delays, dtype=int) + 1
        from_states = np.zeros((n + p + len(self.delays), size))
        from_states[:, :n] = np.vstack([self.a, self.c])
        from_states[:, oldest] = np.vstack([self.b, self.d])[:, m:]
        a, b = np.eye(size, k=-1), np.zeros((size, m))
        a[:n], a[newest] = from_states[:n], from_states[n + p :]
        b[:n], b[newest] = self.b[:, :m], self.d[p:, :m]
        return DiscreteSystem(a, b, from_states[n : n + p], self.d[:p, :m])

    def response(self, z: ArrayLike) -> ComplexArray:
        """The transfer matrix at each point z, shaped (points, outputs, inputs)."""
        points = np.atleast_1d(np.asarray(z, dtype=complex))
        m, p = self.n_inputs, self.n_outputs
        full = self.d + resolvent_product(self.a, self.b, self.c, points)
        if not self.delays:
            return full
        lag = points[:, None, None] ** -np.array(self.delays, dtype=float)[:, None]
        lines = np.linalg.solve(np.eye(len(self.delays)) - lag * full[:, p:, m:], lag * full[:, p:, :m])
        return np.asarray(full[:, :p, :m] + full[:, :p, m:] @ lines)

    def poles(self) -> ComplexArray:
        """Every pole, those of the delay lines too. The cost grows with the cube of their length."""
        a = self.dense().a
        # Fast sampling crowds the poles at 1, and their digits are all in the distance from it.
        return np.asarray(np.linalg.eigvals(a - np.eye(len(a))) + 1, dtype=complex)

    @property
    def has_long_delay(self) -> bool:
        """Whether `poles` would be slow, and slower than the winding test, whose cost is in the other states."""
        return sum(self.delays) > max(_MAX_STATES_FOR_EIGENVALUES - self.n_states, 3 * self.n_states)

    def is_stable(self) -> bool:
        """Whether every mode decays, hidden ones too."""
        return self._is_stable_by_winding() if self.has_long_delay else bool(inside_circle(self.poles()).all())

    def static_gain(self) -> Array:
        """`response(1)` would fail where an integrator is stabilised only through a delay line."""
        m, p, inner = self.n_inputs, self.n_outputs, self._inner_loop()
        settled = np.linalg.solve(np.eye(len(inner)) - inner, np.vstack([self.b[:, :m], self.d[p:, :m]]))
        return np.asarray(self.d[:p, :m] + np.hstack([self.c[:p], self.d[:p, m:]]) @ settled)

    def _inner_loop(self) -> Array:
        """From the states and what leaves the lines, to the next states and what enters them."""
        m, p = self.n_inputs, self.n_outputs
        return np.block([[self.a, self.b[:, m:]], [self.c[p:], self.d[p:, m:]]])

    def _is_stable_by_winding(self) -> bool:
        """The argument principle on the characteristic determinant, which stays small at any length of delay."""
        inner, lags = self._inner_loop(), np.array([1] * self.n_states + list(self.delays))

        def direction(angles: Array) -> ComplexArray:
            parts = np.array_split(angles, 1 + len(angles) * inner.size // 2**21)
            shifts = (np.exp(-1j * np.outer(part, lags))[:, :, None] for part in parts)
            signs = np.concatenate([np.linalg.slogdet(np.eye(len(lags)) - shift * inner)[0] for shift in shifts])
            return np.where(signs == 0, np.nan, signs)  # a root on the circle has no phase

        angles = np.union1d(np.linspace(0, np.pi, 8 * lags.sum()), np.geomspace(CIRCLE_TOLERANCE, np.pi, 1000))
        steps = refined_phase_steps(direction, angles)
        return bool(np.abs(steps).max() <= RESOLVED_STEP and has_no_net_turn(steps))


def stack(*systems: DiscreteSystem) -> DiscreteSystem:
    """The systems side by side and unconnected, with inputs, outputs and states in the order given."""

    def lines_last(ports: list[int]) -> list[int]:
        is_line = [i >= count for s, count in zip(systems, ports, strict=True) for i in range(count + len(s.delays))]
        return sorted(range(len(is_line)), key=is_line.__getitem__)

    columns, rows = lines_last([s.n_inputs for s in systems]), lines_last([s.n_outputs for s in systems])
    a, b, c, d = (block_diagonal(*(getattr(s, name) for s in systems)) for name in "abcd")
    return DiscreteSystem(a, b[:, columns], c[rows], d[np.ix_(rows, columns)], sum((s.delays for s in systems), ()))


def block_diagonal(*blocks: ArrayLike) -> Array:
    """As SciPy's `block_diag`, but many times quicker, which matters when a design closes thousands of loops."""
    matrices = [np.atleast_2d(np.asarray(block, dtype=float)) for block in blocks]
    result = np.zeros((sum(m.shape[0] for m in matrices), sum(m.shape[1] for m in matrices)))
    row = column = 0
    for matrix in matrices:
        result[row : row + matrix.shape[0], column : column + matrix.shape[1]] = matrix
        row, column = row + matrix.shape[0], column + matrix.shape[1]
    return result


def resolvent_product(a: Array, b: Array, c: Array, points: ComplexArray) -> ComplexArray:
    """c·(zI − a)⁻¹·b at each point z."""
    n = len(a)
    if n <= _MAX_STATES_SOLVED_DIRECTLY:
        # Elimination keeps the tiny high-frequency gain of a steep plant; a Schur form would round it away.
        parts = np.array_split(points, 1 + len(points) * n * n // 2**21)
        return np.concatenate([c @ np.linalg.solve(_shifted(a, part), b[None]) for part in parts])
    triangle, basis = scipy.linalg.schur(a.astype(complex), output="complex")
    forcing = basis.conj().T @ b
    states = np.zeros((n, len(points), b.shape[1]), dtype=complex)
    for i in reversed(range(n)):
        driven = forcing[i] + np.tensordot(triangle[i, i + 1 :], states[i + 1 :], 1)
        states[i] = driven / (points[:, None] - triangle[i, i])
    return np.asarray(np.tensordot(c @ basis, states, 1).transpose(1, 0, 2), dtype=complex)


def _shifted(a: Array, points: ComplexArray) -> ComplexArray:
    """zI − a at each point z. Multiplying out the zeros of I would take nearly as long as solving."""
    entries = np.empty((len(points), a.size), dtype=complex)
    entries[:] = (0.0 - a.ravel()).astype(complex)
    entries[:, :: len(a) + 1] += points[:, None]
    return entries.reshape(len(points), *a.shape)


def _solve_static_loop(gain: Array, right: Array) -> Array:
    """(I − gain)⁻¹·right. Without an algebraic loop the series ends, and exact zeros stay exact."""
    total = term = right
    for _ in range(len(gain)):
        term = gain @ term
        if not term.any():
            return total
        total = total + term
    return np.asarray(np.linalg.solve(np.eye(len(gain)) - gain, right), dtype=float)
