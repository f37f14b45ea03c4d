"""Whether a board that counts encoders in software can keep up with a rig."""

import numpy as np

from rtctl.backends.base import Verdict
from rtctl.lti.arrays import Array
from rtctl.lti.kernel import simulate
from rtctl.rig.horizon import horizon_ticks
from rtctl.rig.rig import Rig

_LEAST_TICKS, _MOST_TICKS = 1000, 20_000


def judge_edge_rate(rig: Rig, encoders: list[int], edge_rate: int) -> tuple[Verdict, str]:
    """`edge_rate` is how many edges a second the board counts on all of `encoders` together. An edge is a count."""
    assert rig.resolutions
    if not edge_rate:
        return "note", "The board does not say how fast it can count. It stops a run in which it loses counts."
    counts_per_speed = 1 / (np.array(rig.resolutions)[encoders] * rig.seconds_per_unit)
    text = f"The board counts up to {edge_rate:,} edges a second"
    speeds, source = np.array(rig.speed_limits)[encoders], "'sensor.speed_limit' allows"
    if np.isinf(speeds).any() and rig.has_model:
        speeds, source = _top_speeds(rig)[encoders], "full effort gives the model"
    if np.isinf(speeds).any():
        shared = edge_rate / len(encoders) / counts_per_speed
        return "note", f"{text}, which is {_described(rig, encoders, shared)}. State 'sensor.speed_limit' to compare."
    needed = float(speeds @ counts_per_speed)
    text += f", and {source} {float(f'{needed:.3g}'):,.0f}."
    if needed <= edge_rate:
        return "ok", text
    return "warning", (
        f"{text} Beyond {_described(rig, encoders, speeds * edge_rate / needed)}, a run may stop with lost counts. "
        "Keep below that speed, or use a coarser encoder or a quicker board."
    )


def _top_speeds(rig: Rig) -> Array:
    """Of each sensor, under a full step of any one effort, until a sensor passes its limits."""
    model, top = rig.sensed_model().sample(rig.sample_time), np.zeros(rig.n_sensors)
    ticks = int(np.clip(2 * horizon_ticks(rig), _LEAST_TICKS, _MOST_TICKS))
    for efforts in np.diag(rig.effort_reach):
        moves = simulate(model, np.tile(efforts, (ticks, 1)))
        inside = np.logical_and.accumulate((np.abs(moves) <= rig.sensor_reach).all(axis=1))
        top = np.maximum(top, np.abs(np.diff(moves[: inside.sum() + 1], axis=0)).max(axis=0) / rig.sample_time)
    return top


def _described(rig: Rig, encoders: list[int], speeds: Array) -> str:
    return " and ".join(
        f"{speed:.3g} {rig.sensor_units[i] or 'units'}/{rig.time_unit} on sensor {i + 1}"
        for i, speed in zip(encoders, speeds, strict=True)
    )
