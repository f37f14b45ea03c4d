"""Balanced realisations of stable discrete systems, and their reduction."""

import numpy as np

from rtctl.model.arrays import Array
from rtctl.model.system import System


def balanced(system: System, floor: float = 1e-10) -> System:
    """The same system with its states in order of importance. Those under `floor` times the first are dropped."""
    reach, sight = _gramian_factor(system.a, system.b), _gramian_factor(system.a.T, system.c.T)
    left, values, right = np.linalg.svd(sight.T @ reach, full_matrices=False)
    count = int((values > floor * values.max(initial=0.0)).sum())
    root = np.sqrt(values[:count])
    onto, back = (sight @ left[:, :count] / root).T, reach @ right[:count].T / root
    # Fast sampling leaves a's digits in its distance from I.
    change = onto @ (system.a - np.eye(system.n_states)) @ back
    return System(np.eye(count) + change, onto @ system.b, system.c @ back, system.d)


def reduced(system: System, order: int, *, settle: bool) -> System:
    """A balanced system's first states. If the rest `settle` at once, the static gain is kept; else the direct one."""
    a, b, c, n = system.a, system.b, system.c, order
    if not settle:
        return System(a[:n, :n], b[:n], c[:, :n], system.d)
    rest = np.linalg.solve(np.eye(len(a) - n) - a[n:, n:], np.hstack([a[n:, :n], b[n:]]))
    whole = np.block([[a[:n, :n], b[:n]], [c[:, :n], system.d]]) + np.vstack([a[:n, n:], c[:, n:]]) @ rest
    return System(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])


def _gramian_factor(a: Array, b: Array) -> Array:
    """F with F·Fᵀ = Σ aᵏ·b·bᵀ·aᵏᵀ, by doubling. Forming the Gramian itself would halve the digits."""
    factor = b
    for _ in range(60):
        factor = np.linalg.qr(np.hstack([factor, a @ factor]).T, mode="r").T
        a = a @ a
        if not np.abs(a).max(initial=0.0) > 1e-20:
            break
    return np.asarray(factor)
