"""State-feedback gains K, for u = −K·x, from Riccati equations. An observer's gain is K of the transposed system."""

import numpy as np
import scipy.linalg

from rtctl.lti.arrays import Array
from rtctl.lti.stability import inside_circle


def lqr_gain(a: Array, b: Array, q: Array, r: Array, *, persist: bool = False) -> Array:
    """Minimises Σ xᵀ·q·x + uᵀ·r·u. SciPy raises when effort is nearly free; with `persist` this then iterates."""

    def gain_for(cost_to_go: Array) -> Array:
        return np.linalg.solve(r + b.T @ cost_to_go @ b, b.T @ cost_to_go @ a)

    try:
        return gain_for(scipy.linalg.solve_discrete_are(a, b, q, r))
    except (ValueError, np.linalg.LinAlgError):
        if not persist:
            raise
    gain = gain_for(cost_to_go := q)
    for _ in range(5000):
        cost_to_go = q + gain.T @ r @ gain + (a - b @ gain).T @ cost_to_go @ (a - b @ gain)
        gain = gain_for(cost_to_go)
    return gain


def continuous_lqr_gain(a: Array, b: Array, q: Array | None, r: Array, decay: float = 0.0) -> Array:
    """Keeps every pole left of −decay. Without `q` it mirrors the slower poles about that line, and moves no other."""
    shifted = a + decay * np.eye(len(a))
    if q is not None:
        try:
            return np.linalg.solve(r, b.T @ scipy.linalg.solve_continuous_are(shifted, b, q, r))
        except ValueError as error:  # SciPy's other way to say that there is no solution
            raise np.linalg.LinAlgError(str(error)) from None
    # The Riccati solution is singular, and on the slow modes its inverse solves a Lyapunov equation. That equation is
    # singular for a pole on the line, so one within 1e-7 of it stays where it is.
    balanced, (scales, _) = scipy.linalg.matrix_balance(shifted, permute=False, separate=True)
    slow, basis, count = scipy.linalg.schur(balanced.T, sort=lambda real, _: real > 1e-7 * decay)
    slow, onto = slow[:count, :count].T, basis[:, :count].T / scales
    drive = onto @ b
    gramian = scipy.linalg.solve_continuous_lyapunov(slow, drive @ np.linalg.solve(r, drive.T))
    return np.linalg.solve(r, drive.T @ np.linalg.solve(gramian, onto))


def mirroring_observer_gain(a: Array, c: Array, radius: float) -> Array:
    """L for which a − L·c has the discrete poles outside `radius` mirrored inside it, and the rest unmoved.

    If some of those barely show through c, it tries circles nearer to 1. Failing all, L is zero.
    """
    for edge in (radius, radius**0.25, radius**0.03, 1 - 1e-7) if len(a) else ():
        scaled, basis, count = scipy.linalg.schur(a / edge, sort="ouc")
        if count == 0:
            break
        # With no state weight, the Riccati equation is a Lyapunov equation in its inverse.
        backwards = np.linalg.inv(scaled[:count, :count])
        seen = c @ basis[:, :count]
        information = scipy.linalg.solve_discrete_lyapunov(backwards.T, (seen @ backwards).T @ (seen @ backwards))
        if np.linalg.cond(information) < 1e12:  # leaves the gain four digits
            covariance = np.linalg.solve(information, seen.T)
            gain = a @ basis[:, :count] @ covariance @ np.linalg.inv(np.eye(len(c)) + seen @ covariance)
            if inside_circle(np.linalg.eigvals(a - gain @ c)).all():
                return np.asarray(gain)
    return np.zeros(c.T.shape)


def kalman_gain(a: Array, c: Array, process: Array, sensor: Array) -> Array:
    """M in x̂ = x̄ + M·(y − c·x̄), from the noises' covariances. The one-step predictor's gain is a·M."""
    if not len(a):
        return np.zeros(c.T.shape)
    scale = 1 / np.sqrt(np.diag(sensor))  # sensors' variances may be many decades apart
    seen, noise = scale[:, None] * c, sensor * np.outer(scale, scale)
    equation = a.T, seen.T, (process + process.T) / 2, noise
    try:
        covariance = scipy.linalg.solve_discrete_are(*equation)
    except ValueError:  # SciPy cannot sort the eigenvalues for about one noise level in twenty on a pendulum
        covariance = _by_doubling(*equation)
    return np.asarray(np.linalg.solve(seen @ covariance @ seen.T + noise, seen @ covariance).T * scale)


def _by_doubling(a: Array, b: Array, q: Array, r: Array) -> Array:
    """The stabilising solution of the discrete Riccati equation. Each step doubles the horizon."""
    reach, cost = b @ np.linalg.solve(r, b.T), q
    for _ in range(40):
        ahead, spread = np.hsplit(np.linalg.solve(np.eye(len(a)) + reach @ cost, np.hstack([a, reach])), 2)
        a, reach, cost = a @ ahead, reach + a @ spread @ a.T, cost + a.T @ cost @ ahead
    if not np.abs(a).max() < 1e-12:  # by now it is the closed loop to a very high power
        raise np.linalg.LinAlgError("The Riccati equation has no stabilising solution.")
    return cost
