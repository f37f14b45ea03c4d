"""Each sensor's equation of motion, as a balance whose remainder is the load that the rig must have met.

    what the sensor's own motion takes  −  what drives it  =  the load

For a chain this is Newton's law for each mass, which is driven by its motor and its neighbours' springs. For any other
plant it is the difference equation from the efforts to that sensor. Either needs only a short stretch of history,
and no state. Loads are shares of the full effort.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rtctl.lti.arrays import Array
from rtctl.rig.rig import Rig
from rtctl.safety import allowances
from rtctl.safety.observer import full_accelerations
from rtctl.simulation.model_stack import ModelStack, sensed_models

_LEVELS = (-1.0, -0.5, 0.5, 1.0)  # of each half-width; a delay's effect need not be largest at the ends
_NOISE_LOAD = allowances.LOAD_SHARE / 8  # so that noise eight times the allowance still passes for a load
_LEAST_STEADY_SHARE = 0.5  # of a steady load must show; over too short a stride, a zero of the plant hides it
_LIKENESS = 0.95  # the cosine between two signals, from which one is a copy of the other
_ROUNDOFF = 1e-12
_LONGEST_STRETCH_TICKS = 4000
_LARGEST_NEWTON_STEP = 1.5  # radians of a chain's quickest mode; up to here Numerov's differences are good to 3 %


@dataclass(frozen=True, eq=False)
class Balance:
    """Weights of the history's `channels` as they were `ages` ago, as (variants, equations, weights).

    Variant 0 is the model, and each four after it move one uncertain parameter. Readings are differenced over a stride
    that is long enough to drown their noise. There is an equation for each sensor at that stride, and then one at a
    shorter `stride`, which sees a change sooner.
    """

    own: Array
    drive: Array
    loads: Array  # the first less the second
    motors: Array  # the efforts' part of the model's drive
    springs: Array  # the load that each spring of a chain would leave if it were missing, and then all of them
    ages: Array
    channels: Array
    noise: Array  # the load that noise could imitate, for each equation; infinite for a sensor that has no limit
    rounding: Array  # likewise, for the counts alone
    stride: int
    stretch: int  # the ticks that an equation's readings span

    def least_load(self, loads: Array) -> Array:
        """The size of the smallest load that any plant of the uncertainty needs, from those of the variants."""
        low, high = spread(loads)
        return np.asarray(np.maximum(low, -high) - self.noise[:, None])


def balance_for(rig: Rig) -> Balance | None:
    """None where the rig file gives no limits to size it by, or where it would need too long a history."""
    if math.isinf(max(rig.effort_reach)) or math.isinf(min(rig.sensor_reach)):
        return None
    (models, scales), p = _variants(rig), rig.n_sensors
    if (strides := _strides(rig, models)) is None:
        return None
    parts = [_weights(rig, models, scales, stride) for stride in strides]
    length = max(max((of_y.shape[2] - 1) * strides[0] + 1, of_u.shape[2]) for of_y, of_u in parts)
    weights = np.zeros((len(models), 2, p, length, p + rig.n_inputs))
    for k, (stride, (from_readings, from_efforts)) in enumerate(zip(strides, parts, strict=True)):
        weights[:, k, :, : (from_readings.shape[2] - 1) * stride + 1 : stride, :p] = from_readings
        weights[:, k, :, : from_efforts.shape[2], p:] = -from_efforts
    ages, channels = np.nonzero(weights.any(axis=(0, 1, 2)))
    weights = weights[..., ages, channels].reshape(len(models), 2 * p, -1)
    own = weights * (channels == np.tile(np.arange(p), 2)[:, None])
    errors = np.zeros((2, p + rig.n_inputs))
    errors[0, :p], errors[1, :p] = allowances.noise(rig), np.divide(rig.resolutions or 0.0, 2)
    noise, rounding = errors[:, channels] @ np.abs(weights[0]).T
    stretch = int(ages[channels < p].max(initial=1))
    noise[np.tile(np.isinf(rig.sensor_reach), 2)] = np.inf
    motors, springs = -weights[0] * (channels >= p), _springs(weights, scales)
    return Balance(own, own - weights, weights, motors, springs, ages, channels, noise, rounding, strides[1], stretch)


def _springs(weights: Array, scales: list[dict[str, float]]) -> Array:
    each = {
        name: (variant - weights[0]) / (factor - 1)
        for variant, scale in zip(weights, scales, strict=True)
        for name, factor in scale.items()
        if name.startswith("k")
    }
    return np.array([*each.values(), sum(each.values(), 0 * weights[0])])


def _strides(rig: Rig, models: ModelStack) -> tuple[int, int] | None:
    """The shortest at which noise is drowned and a steady load shows well; and the shortest that shows anything."""
    longest, is_newton = _LONGEST_STRETCH_TICKS - int(models.delays.max() / rig.sample_time), _is_newton(rig)
    if is_newton:
        longest = min(longest, 2 * int(_LARGEST_NEWTON_STEP / max(_quickest_step(rig), _ROUNDOFF)))
    shortfalls: dict[int, float] = {}
    noise_loads, stride = {}, 1
    while stride <= longest and min(shortfalls.values(), default=math.inf) > 1:
        from_readings, from_efforts = (each[0] for each in _weights(rig, models.take(slice(1)), [{}], stride))
        if stride * np.flatnonzero(from_readings.any(axis=(0, 2))).max(initial=1) > longest:
            break
        noise = (np.abs(from_readings) @ allowances.noise(rig)).sum(axis=1) * np.isfinite(rig.sensor_reach)
        steady = np.abs(from_efforts.sum(axis=1)) @ rig.effort_reach
        counts = np.isfinite(rig.sensor_reach) & (steady > _ROUNDOFF)  # a sensor of speed may show no steady load
        steady = np.where(counts & (not is_newton), steady, 1.0)
        noise_loads[stride] = noise.max()
        shortfalls[stride] = (np.maximum(noise / _NOISE_LOAD, _LEAST_STEADY_SHARE) / steady).max()
        stride = max(stride + 1, round(1.25 * stride))
    if not shortfalls:
        return None
    long = min(shortfalls, key=shortfalls.__getitem__)
    return long, min([long, *(stride for stride, load in noise_loads.items() if load <= 4 * _NOISE_LOAD)])


def _is_newton(rig: Rig) -> bool:
    return rig.chain() is not None and _quickest_step(rig) <= _LARGEST_NEWTON_STEP


def _quickest_step(rig: Rig) -> float:
    """How far the quickest mode turns in a tick."""
    return float(np.abs(rig.sensed_model().poles()).max(initial=0.0)) * rig.sample_time


def spread(values: Array) -> tuple[Array, Array]:
    """The least and the most that any plant of the uncertainty gives, from the variants on the first axis."""
    changes = (values[1:] - values[0]).reshape(-1, len(_LEVELS), *values.shape[1:])
    down, up = changes.min(axis=1, initial=0), changes.max(axis=1, initial=0)
    return values[0] + down.sum(axis=0), values[0] + up.sum(axis=0)


def copy_factor(copy: Array, original: Array) -> Array:
    """By which one signal copies another along the first axis, or 0 if it is no copy."""
    product, size = (copy * original).sum(axis=0), (original**2).sum(axis=0)
    return np.where(product**2 > _LIKENESS**2 * size * (copy**2).sum(axis=0), product / size, 0.0)


def _variants(rig: Rig) -> tuple[ModelStack, list[dict[str, float]]]:
    widths = allowances.uncertainty(rig)
    scales = [{}, *({name: 1 + level * width} for name, width in widths.items() for level in _LEVELS)]
    latencies = np.append(np.zeros(len(scales)), np.linspace(0, allowances.LATENCY_TICKS, 1 + len(_LEVELS))[1:])
    scales += [{} for _ in _LEVELS]
    models = sensed_models(rig, scales)
    return replace(models, delays=models.delays + latencies[:, None] * rig.sample_time), scales


def _weights(rig: Rig, models: ModelStack, scales: list[dict[str, float]], stride: int) -> tuple[Array, Array]:
    """Of the readings `stride` ticks apart and of every held effort, as (variants, sensors, newest first, channels)."""
    step, p, is_newton = stride * rig.sample_time, rig.n_sensors, _is_newton(rig)
    if is_newton:
        springs, dampers = -models.a[:, p:, :p] * step**2, -models.a[:, p:, p:] * step
        ends = np.eye(p) + springs / 12
        from_readings = np.stack([ends + dampers / 2, 10 * springs / 12 - 2 * np.eye(p), ends - dampers / 2], axis=2)
    else:
        from_readings = np.zeros((len(models), p, models.a.shape[1] + 1, p))
        for variant, sensor in np.ndindex(len(models), p):
            poles = _poles_seen(models.a[variant], models.c[variant, sensor])
            from_readings[variant, sensor, : len(poles) + 1, sensor] = np.real(np.poly(np.exp(poles * step)))

    # Applied to a pulse's response, those weights leave nothing after their own length: the rest are the efforts'.
    length = (from_readings.shape[2] - 1) * stride + 2
    pulses, whole = _pulse_responses(models, rig.sample_time, length)
    left = np.zeros_like(pulses)
    for k in range(from_readings.shape[2]):
        left[:, :, k * stride :] += np.einsum(
            "vij,vjta->vita", from_readings[:, :, k], pulses[:, :, : length - k * stride]
        )
    from_efforts = np.zeros((len(models), p, whole.max() + length, rig.n_inputs))
    for (variant, tap), ticks in np.ndenumerate(whole):
        from_efforts[variant, :, ticks : ticks + length, models.inputs[variant, tap]] += left[variant, :, :, tap]
    if is_newton:  # whose differences are not exact, and would leave a trace of a motor in every mass's balance
        from_efforts *= (np.abs(models.b[:, p:]).sum(axis=2) > 0)[:, :, None, None]
    from_efforts = from_efforts[:, :, 1:]  # the effort of the present tick has had no effect yet

    # Each variant counts in the model's own efforts, so that its masses and lags change only what its motion takes.
    if is_newton:
        masses = np.array([[scale.get(f"m{i + 1}", 1.0) for i in range(p)] for scale in scales])
        full = full_accelerations(rig) * step**2 / masses
    else:
        gains = np.array([[scale.get("gain", 1.0)] for scale in scales])
        full = np.abs(np.cumsum(from_efforts, axis=2)).max(axis=2) @ rig.effort_reach / gains
    full = np.where(full > 0, full, np.inf)[:, :, None, None]  # no balance holds for a sensor that no effort moves
    return from_readings / full, from_efforts / full


def _poles_seen(a: Array, row: Array) -> Array:
    """Those that show in one output, by Arnoldi's process. To keep one too many would only slow the balance."""
    basis, size = np.zeros((0, len(a))), np.linalg.norm(row)
    while len(basis) < len(a) and np.linalg.norm(row) > _ROUNDOFF * size:
        basis = np.vstack([basis, row / np.linalg.norm(row)])
        size = np.linalg.norm(row := basis[-1] @ a)
        for _ in range(2):  # once is not enough to stay orthogonal
            row = row - row @ basis.T @ basis
    return np.linalg.eigvals(a if len(basis) == len(a) else basis @ a @ basis.T)


def _pulse_responses(models: ModelStack, period: float, ticks: int) -> tuple[Array, Array]:
    """As (variants, sensors, ticks, taps), each without its whole ticks of delay; and those."""
    (leap, newer, older), (whole, fraction) = models.sample(period), models.split_delays(period)
    later = (leap @ newer + older)[:, None]
    while later.shape[1] < ticks:
        later, leap = np.concatenate([later, leap[:, None] @ later], axis=1), leap @ leap
    states = np.concatenate([np.zeros_like(newer)[:, None], newer[:, None], later], axis=1)[:, :ticks]
    pulses = (models.c[:, None] @ states).transpose(0, 2, 1, 3).copy()
    is_late = ((fraction > 0) | (whole == 0))[:, None]  # a direct path shows on the next tick at the earliest
    pulses[:, :, 0] += np.where(is_late, 0.0, models.d)
    pulses[:, :, 1] += np.where(is_late, models.d, 0.0)
    return pulses, whole
