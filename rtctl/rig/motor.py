"""The motor in a transfer function or in state space: which of its states is the speed, on which dry friction acts."""

import re
from dataclasses import dataclass, replace

import numpy as np

from rtctl.lti.arrays import Array
from rtctl.lti.continuous import ContinuousSystem
from rtctl.rig.file import RigFile

_ROUNDOFF_TOLERANCE = 1e-8  # relative
_MAX_ORDER = 3  # a position, a speed and one lag
_SPEED_UNITS = re.compile(r".+/\s*(m?s|sec|min|h)|k?rp[ms]|hz", re.IGNORECASE)
_POSITION_UNITS = re.compile(r"[cmuµ]?m|in|m?rad|deg(ree)?s?|°|rev|turns?|counts?", re.IGNORECASE)


@dataclass(frozen=True)
class Motor:
    """One moving body. Its states are its position if that is sensed, its speed, and any lag before its force."""

    sensor: int  # the one that reads the first of those states
    order: int
    has_position: bool
    speed_state: int | None = None  # which of the user's own states is the speed, where there is a lag and one is

    @property
    def speed(self) -> int:
        return int(self.has_position)

    @property
    def has_lag(self) -> bool:
        return self.order > self.speed + 1

    def realise(self, a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
        """The same plant in the motor's states, where friction pushes on the speed alone. They may be stacks.

        A transfer function cannot tell back-EMF from viscous friction. With a lag, all damping is taken for back-EMF.
        """
        rows = _derivative_rows(a, c[..., [self.sensor], :], self.order)
        if (own := self.speed_state) is not None:
            rows[..., -1, :] -= rows[..., -1, [own]] / rows[..., -2, [own]] * rows[..., -2, :]
        inverse = _right_inverse(rows)
        sensed = c @ inverse
        # Or a stuck motor's readings would follow the lag by a rounding error.
        parts = np.abs(sensed) * np.linalg.norm(rows, axis=-1)[..., None, :]
        sensed[parts < _ROUNDOFF_TOLERANCE * parts.max(axis=-1, keepdims=True)] = 0.0
        sensed[..., self.sensor, 0] = 1.0
        return rows @ a @ inverse, rows @ b, sensed

    def acceleration_per_effort(self, a: Array, b: Array) -> Array:
        """Of the motor at a standstill, once its lag has settled. The matrices are those of `realise`."""
        return np.abs(b[..., -1, 0] / (a[..., -1, -1] if self.has_lag else 1.0))


def find_motor(file: RigFile, model: ContinuousSystem) -> Motor:
    """Raises ValueError with the reason why the plant is no motor."""
    a, b, c = model.a, model.b, model.c
    if len(model.taps) > 1:
        raise ValueError("it has several inputs or several delays")
    if model.d.any():
        raise ValueError("a sensor follows the effort at once, so nothing has inertia")
    orders = [_relative_degree(a, b, row[None]) for row in c]
    order, sensor = max(orders), int(np.argmax(orders))
    if order > _MAX_ORDER:
        raise ValueError("it has more poles than a motor with one lag")
    rows = _derivative_rows(a, c[[sensor]], order + 1)
    if not _spans(rows[:-1], rows[-1:]):
        raise ValueError("it has a zero, so no one speed is the motor's")
    if not _spans(rows[:-1], c):
        raise ValueError("its sensors have different poles, so they do not read one moving body")

    units = file.sensor.unit or [""]
    poles = replace(model, a=Motor(sensor, order, False).realise(a, b, c)[0]).poles()
    motor = Motor(sensor, order, _reads_position(units[sensor % len(units)].strip(), poles))
    if order == motor.speed:
        raise ValueError("its output is a position with no inertia. If it is a speed, say so in 'sensor.unit'")
    if order > motor.speed + 2:
        raise ValueError("it has more poles than a motor with one lag")
    if not motor.has_lag:
        return motor
    speed_states = np.flatnonzero(rows[motor.speed])
    is_own = file.plant.a is not None and len(speed_states) == 1
    for candidate in (replace(motor, speed_state=int(speed_states[0]) if is_own else None), motor):
        if candidate.realise(a, b, c)[0][-1, -1] < -_ROUNDOFF_TOLERANCE * np.abs(poles).max():
            return candidate
    raise ValueError("its force would never settle while the motor is held")


def _reads_position(unit: str, poles: Array) -> bool:
    """The unit decides if it can. Otherwise a chain of lags gives a speed, and an integrator or a spring a position."""
    by_unit = is_position_unit(unit)
    return bool(poles.imag.any() or (poles.real >= 0).any()) if by_unit is None else by_unit


def is_position_unit(unit: str) -> bool | None:
    """False for that of a speed, and None for any other."""
    return False if _SPEED_UNITS.fullmatch(unit) else True if _POSITION_UNITS.fullmatch(unit) else None


def _derivative_rows(a: Array, row: Array, count: int) -> Array:
    """The weights of the states in an output and in its derivatives, short of the one that the effort enters."""
    rows = [row]
    for _ in range(count - 1):
        rows.append(rows[-1] @ a)
    return np.concatenate(rows, axis=-2)


def _relative_degree(a: Array, b: Array, row: Array) -> int:
    """Any above the highest order counts as one more than that."""
    rows = _derivative_rows(a, row, _MAX_ORDER)
    is_driven = np.abs(rows @ b)[:, 0] > _ROUNDOFF_TOLERANCE * np.linalg.norm(rows, axis=1) * np.linalg.norm(b)
    return 1 + int(np.argmax([*is_driven, True]))


def _right_inverse(rows: Array) -> Array:
    sizes = np.linalg.norm(rows, axis=-1, keepdims=True)
    return np.asarray(np.linalg.pinv(rows / sizes) / np.swapaxes(sizes, -1, -2))


def _spans(basis: Array, rows: Array) -> bool:
    left_over = rows - rows @ _right_inverse(basis) @ basis
    return bool((np.linalg.norm(left_over, axis=1) <= _ROUNDOFF_TOLERANCE * np.linalg.norm(rows, axis=1)).all())
