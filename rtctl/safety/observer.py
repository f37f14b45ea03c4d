"""A Kalman filter for the plant's state and its unknown loads. It works in deviations from the operating point."""

import math
from operator import mul

import numpy as np
import scipy.linalg

from rtctl.lti.arrays import Array, Vector
from rtctl.lti.continuous import held_step
from rtctl.lti.discrete import DiscreteSystem, block_diagonal
from rtctl.lti.stability import AXIS_TOLERANCE
from rtctl.rig.horizon import horizon_ticks
from rtctl.rig.rig import Rig

_LOAD_DRIFT = 0.01  # rms a tick, as a share of the full effort; an ECP 210's load is then found within five ticks
_QUICK_TICK_S = 0.001  # a chain with a shorter tick finds its load no sooner, or its counts would pass for one
_STATE_DRIFT = 0.001  # as a share of what the full effort could do; it lets each sensor be believed over the model
_LEAST_NOISE = 1e-5  # likewise, for a sensor that states no resolution
_SETTLED = 1.2  # of the steady variances; nearer than this, the steady gain does as well
_LONGEST_RECOVERY_TICKS = 200
_GAP_DOUBLINGS = 12


class Observer:
    """`predictor` is from (efforts, prediction errors) to the sensors' predicted values.

    Its states are the plant's followed by the loads, as shares of the full effort. A chain has a load on each mass, and
    any other plant at each input. Its delay lines are the plant's.
    """

    def __init__(self, rig: Rig) -> None:
        plant = rig.sensed_model().sample(rig.sample_time)
        n, m, p, lines = plant.n_states, plant.n_inputs, plant.n_outputs, len(plant.delays)
        pushes, direct = _load_effects(rig, plant)
        self.n_states, self.n_loads = n, pushes.shape[1]
        self.a = a = np.block([[plant.a, pushes], [np.zeros((self.n_loads, n)), np.eye(self.n_loads)]])
        self.c = c = np.hstack([plant.c[:p], direct])

        reach = np.zeros((n, n))
        for _ in range(min(horizon_ticks(rig), 200)):
            reach, pushes = reach + pushes @ pushes.T, plant.a @ pushes
        spans = np.sqrt(np.diag(plant.c[:p] @ reach @ plant.c[:p].T)) + np.abs(direct).sum(axis=1)
        rounding = np.array(rig.resolutions or 0.0) ** 2 / 12
        drift = _LOAD_DRIFT * (min(1.0, rig.sample_time_s / _QUICK_TICK_S) if rig.chain() else 1.0)
        self.process_noise = block_diagonal(_STATE_DRIFT**2 * reach, drift**2 * np.eye(self.n_loads))
        self.sensor_noise = np.diag(np.maximum(rounding, (_LEAST_NOISE * spans) ** 2 + 1e-200))
        self.covariance, gain = self._steady_state()

        b = np.vstack([plant.b, np.zeros((self.n_loads, m + lines))])
        self.predictor = DiscreteSystem(
            a,
            np.hstack([b[:, :m], a @ gain, b[:, m:]]),
            np.vstack([c, np.zeros((lines, len(a)))]),
            np.hstack([plant.d[:, :m], np.zeros((p + lines, p)), plant.d[:, m:]]),
            plant.delays,
        )
        self.first_state = np.eye(len(a), p) if rig.chain() else _resting_state(a, c)  # weights of the first readings

    def corrected(self, covariance: Array) -> tuple[Array, Array]:
        """The gain for a sample, and the covariance after it."""
        innovation = self.c @ covariance @ self.c.T + self.sensor_noise
        gain = covariance @ self.c.T @ np.linalg.pinv(innovation, rcond=1e-30, hermitian=True)
        kept = np.eye(len(gain)) - gain @ self.c
        return gain, kept @ covariance @ kept.T + gain @ self.sensor_noise @ gain.T

    def advanced(self, covariance: Array) -> Array:
        return np.asarray(self.a @ covariance @ self.a.T + self.process_noise)

    def _steady_state(self) -> tuple[Array, Array]:
        """By the recursion, which never fails. A Riccati solver does, on a plant with a mode that no sensor sees."""
        covariance, gain, is_restarted = self.process_noise, np.zeros(self.c.T.shape), False
        for _ in range(3000):
            before, (gain, covariance) = gain, self.corrected(covariance)
            covariance = self.advanced(covariance)
            if gain.any() and np.abs(gain - before).max() <= 1e-5 * np.abs(gain).max():
                if (
                    is_restarted
                    or np.abs(np.linalg.eigvals(self.a - self.a @ gain @ self.c)).max() < 1 + AXIS_TOLERANCE
                ):
                    break
                # From below, it lingers on a gain that cancels an unstable zero. From above, it does not.
                covariance, gain, is_restarted = 1e8 * np.diag(np.diag(covariance)), 0 * gain, True
        return covariance, gain


class GapRecovery:
    """The Kalman filter's own gain, for as long after missed ticks as it differs from the steady one.

    The steady gain takes an error that grew over a whole gap for one tick's, and overcorrects.
    """

    def __init__(self, observer: Observer) -> None:
        self._observer, self._covariance = observer, observer.covariance
        self.ticks_left = 0

    def miss(self) -> None:
        if self._covariance.trace() < 1e100:  # an unstable plant's would overflow in a long gap
            self._covariance = self._observer.advanced(self._covariance)
        self.ticks_left = _LONGEST_RECOVERY_TICKS

    def correction(self, errors: Vector) -> list[float]:
        """What a sample with these prediction errors adds to the state."""
        observer = self._observer
        gain, covariance = observer.corrected(self._covariance)
        self._covariance, self.ticks_left = observer.advanced(covariance), self.ticks_left - 1
        if not self.ticks_left or (self._covariance.diagonal() <= _SETTLED * observer.covariance.diagonal()).all():
            self._covariance, self.ticks_left = observer.covariance, 0
        return list((gain @ errors).tolist())


class QuickGapRecovery:
    """The same for the first sample alone, with gains found beforehand for gaps of 1, 2, 4 and more ticks.

    A quick loop has no time for the filter's own update. It would miss further ticks over it, and never recover.
    """

    def __init__(self, observer: Observer) -> None:
        self._gains: list[list[list[float]]] = []
        self._gap_ticks = self.ticks_left = 0
        a, noise = observer.a, observer.process_noise
        for _ in range(_GAP_DOUBLINGS):
            covariance = a @ observer.covariance @ a.T + noise
            if self._gains and not covariance.trace() < 1e12 * observer.covariance.trace():  # as on an unstable plant
                break
            self._gains.append(observer.corrected(covariance)[0].tolist())
            a, noise = a @ a, a @ noise @ a.T + noise

    def miss(self) -> None:
        self._gap_ticks, self.ticks_left = self._gap_ticks + 1, 1

    def correction(self, errors: Vector) -> list[float]:
        gain = self._gains[min(self._gap_ticks.bit_length(), len(self._gains)) - 1]
        self._gap_ticks = self.ticks_left = 0
        return [sum(map(mul, row, errors)) for row in gain]


def gap_recovery(rig: Rig, observer: Observer) -> GapRecovery | QuickGapRecovery:
    return GapRecovery(observer) if rig.sample_time_s >= _QUICK_TICK_S else QuickGapRecovery(observer)


def full_accelerations(rig: Rig) -> Array:
    """What the strongest motor's full effort would give each mass of a chain."""
    chain = rig.chain()
    assert chain is not None
    return np.asarray(np.abs(chain.force_per_effort * _full_efforts(rig)).max() / chain.masses * chain.units_per_metre)


def _full_efforts(rig: Rig) -> Array:
    return np.array([reach if math.isfinite(reach) else 1.0 for reach in rig.effort_reach])


def _load_effects(rig: Rig, plant: DiscreteSystem) -> tuple[Array, Array]:
    """On the next state and on the outputs. A load is unknown, so it needs no delay."""
    m, p = plant.n_inputs, plant.n_outputs
    if rig.chain():
        pushes = np.vstack([np.zeros((p, p)), np.diag(full_accelerations(rig))])
        return held_step(rig.sensed_model().a, pushes, rig.sample_time)[1], np.zeros((p, p))
    through_lines = np.linalg.solve(np.eye(len(plant.delays)) - plant.d[p:, m:], plant.d[p:, :m])
    full = _full_efforts(rig)
    return (plant.b[:, :m] + plant.b[:, m:] @ through_lines) * full, plant.d[:p, m:] @ through_lines * full


def _resting_state(a: Array, c: Array) -> Array:
    """At rest under a load as far as that explains the readings, and displaced for the remainder."""
    still = scipy.linalg.null_space(a - np.eye(len(a)), rcond=1e-12)
    settled = still @ np.linalg.pinv(c @ still, rcond=1e-9)
    return np.asarray(settled + np.linalg.pinv(c, rcond=1e-9) @ (np.eye(len(c)) - c @ settled))
