"""Anti-windup for a controller that was designed without it."""

import numpy as np
import scipy.linalg

from rtctl.model.arrays import Array
from rtctl.model.system import System


def with_anti_windup(linear: System, radius: float) -> System:
    """Gives `linear`, from (set-points, measurements) to efforts, its input for the efforts applied.

    Whatever is clipped off corrects the states as in an observer. Modes slower than `radius` are mirrored inside it
    and the rest stay, which is the gentlest correction that stops them winding up.
    """
    return with_tracking_gain(linear, _mirroring_gain(linear.a, linear.c[: linear.n_outputs], radius))


def with_tracking_gain(linear: System, gain: Array) -> System:
    """Adds gain·(applied − commanded) to the next state."""
    m, known = linear.n_outputs, linear.n_inputs
    b = linear.b - gain @ linear.d[:m]
    return System(
        linear.a - gain @ linear.c[:m],
        np.hstack([b[:, :known], gain, b[:, known:]]),
        linear.c,
        np.hstack([linear.d[:, :known], np.zeros((len(linear.d), m)), linear.d[:, known:]]),
        linear.delays,
    )


def _mirroring_gain(a: Array, c: Array, radius: float) -> Array:
    """Works on the slow modes alone. If some of them barely show in the effort, it asks less of them."""
    for edge in (radius, radius**0.25, radius**0.03, 1 - 1e-7) if len(a) else ():
        scaled, basis, count = scipy.linalg.schur(a / edge, sort="ouc")
        if count == 0:
            break
        # With no state weight, the Riccati equation is a Lyapunov equation in its inverse.
        backwards = np.linalg.inv(scaled[:count, :count])
        seen = c @ basis[:, :count]
        information = scipy.linalg.solve_discrete_lyapunov(backwards.T, (seen @ backwards).T @ (seen @ backwards))
        if np.linalg.cond(information) < 1e12:
            spread = np.linalg.solve(information, seen.T)
            gain = a @ basis[:, :count] @ spread @ np.linalg.inv(np.eye(len(c)) + seen @ spread)
            if np.abs(np.linalg.eigvals(a - gain @ c)).max() < 1:
                return np.asarray(gain)
    return np.zeros(c.T.shape)
