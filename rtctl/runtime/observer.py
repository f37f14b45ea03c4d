"""An estimate of the plant's state, from which the supervisor foresees coasting and bridges missed ticks."""

import math

import numpy as np
import scipy.linalg

from rtctl.model.arrays import Array
from rtctl.model.rig import Rig
from rtctl.model.system import System, block_diagonal

_LOAD_DRIFT = 0.01  # rms a tick, as a share of the effort limit
_STATE_DOUBT = 0.001  # as a share of what the full effort could do; lets each sensor be believed over the model
_LONGEST_DELAY_FORESEEN = 200
_RUNAWAY_TICKS = 10
_MAX_FORESEEN_ROWS = 160


def kalman_predictor(rig: Rig, plant: System) -> System:
    """From (efforts, prediction errors) to the sensors' predicted values. An unknown load at each input is estimated.

    Its states are the plant's followed by the loads, and its delay lines are the plant's.
    """
    n, m, p = plant.n_states, plant.n_inputs, plant.n_outputs
    undelayed = plant.b[:, :m] + plant.b[:, m:] @ np.linalg.solve(
        np.eye(len(plant.delays)) - plant.d[p:, m:], plant.d[p:, :m]
    )
    direct = plant.d[:p, m:] @ np.linalg.solve(np.eye(len(plant.delays)) - plant.d[p:, m:], plant.d[p:, :m])
    a = np.block([[plant.a, undelayed], [np.zeros((m, n)), np.eye(m)]])
    c = np.hstack([plant.c[:p], direct])

    efforts = np.array([limit if math.isfinite(limit) else 1.0 for limit in rig.effort_limits])
    reach, push = np.zeros((n, n)), undelayed * efforts
    for _ in range(min(horizon_ticks(rig), 200)):
        reach, push = reach + push @ push.T, plant.a @ push
    doubt = block_diagonal(_STATE_DOUBT**2 * reach, np.diag((_LOAD_DRIFT * efforts) ** 2))
    spans = np.sqrt(np.diag(plant.c[:p] @ reach @ plant.c[:p].T)) + np.abs(direct) @ efforts
    noise = np.diag(np.maximum(np.array(rig.resolutions or 0.0) ** 2 / 12, (1e-5 * spans) ** 2 + 1e-200))

    spread, gain, is_restarted = doubt, np.zeros((n + m, p)), False
    for _ in range(3000):  # the recursion never fails, where a Riccati solver does on a plant with an unseen mode
        before, gain = gain, a @ spread @ c.T @ np.linalg.pinv(c @ spread @ c.T + noise, rcond=1e-30, hermitian=True)
        spread = (a - gain @ c) @ spread @ (a - gain @ c).T + gain @ noise @ gain.T + doubt
        if gain.any() and np.allclose(gain, before, rtol=1e-4, atol=1e-9 * np.abs(gain).max()):
            if is_restarted or np.abs(np.linalg.eigvals(a - gain @ c)).max() < 1 + 1e-9:
                break
            # From below, it lingers on a gain that cancels an unstable zero. From above, it does not.
            spread, gain, is_restarted = 1e8 * np.diag(np.diag(spread)), 0 * gain, True
    b = np.vstack([plant.b, np.zeros((m, plant.b.shape[1]))])
    lines = len(plant.delays)
    return System(
        a,
        np.hstack([b[:, :m], gain, b[:, m:]]),
        np.vstack([c, np.zeros((lines, n + m))]),
        np.hstack([plant.d[:, :m], np.zeros((p + lines, p)), plant.d[:, m:]]),
        plant.delays,
    )


def resting_state(rig: Rig, predictor: System) -> Array:
    """The weights that give the predictor's first state from the first readings, taking the rig to be still there."""
    p = rig.n_sensors
    if rig.chain() is not None:
        return np.eye(predictor.n_states, p)
    still = scipy.linalg.null_space(predictor.a - np.eye(predictor.n_states), rcond=1e-12)
    settled = still @ np.linalg.pinv(predictor.c[:p] @ still, rcond=1e-9)
    return np.asarray(settled + np.linalg.pinv(predictor.c[:p], rcond=1e-9) @ (np.eye(p) - predictor.c[:p] @ settled))


def coasting(rig: Rig, plant: System) -> tuple[Array, Array]:
    """What the sensors would read from now on with the effort at zero, as (moments, sensors, ...) arrays.

    The first weighs the plant's states and then, unless they are long, its delay lines. The second weighs an effort
    that was held for the tick just past.
    """
    if sum(plant.delays) <= _LONGEST_DELAY_FORESEEN:
        plant = plant.dense()
    horizon = horizon_ticks(rig) + min(plant.n_states, _LONGEST_DELAY_FORESEEN)
    stride = math.ceil(horizon / _MAX_FORESEEN_ROWS)
    leap, rows = np.linalg.matrix_power(plant.a, stride), [plant.c[: plant.n_outputs]]
    for _ in range(horizon // stride):
        rows.append(rows[-1] @ leap)
    return np.array(rows), np.array(rows) @ plant.b[:, : plant.n_inputs]


def horizon_ticks(rig: Rig) -> int:
    """A period of the slowest swing, or three of the slowest time constants. Zero effort does not stop a runaway."""
    poles = rig.model().poles()
    if np.any(poles.real > 1e-9 * np.abs(poles)) or not poles.any():
        return _RUNAWAY_TICKS
    poles = poles[poles != 0]
    spans = np.where(np.abs(poles.imag) > np.abs(poles.real), 2 * np.pi, 3.0) / np.abs(poles)
    return int(np.clip(spans.max() / rig.sample_time, _RUNAWAY_TICKS, 1e6))
