"""Telling from a record alone that a controller ran.

What the past cannot predict of a reading is its noise, and only a controller can carry that into the effort.
"""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtctl.identify.records import Record
from rtctl.lti.arrays import Array

_LAGS, _BLOCK_ROWS, _MAX_BLOCKS = 8, 200, 30
_LEAST_CORRELATION = 0.8  # jitter in the sampling of an open loop has been seen to give 0.7
_LEAST_NOISE = 1e-5  # of the effort's range; less is what a predictor leaves of a sweep
_MOST_NOISE = 0.03  # of the reading's range; one that jumps more follows the effort at once
_OUTLIER = 3.0  # times the upper quartile of the errors


def shows_feedback(record: Record) -> bool:
    """Whether an effort opposes a reading's noise in a third of the record's blocks or more."""
    pairs = itertools.product(record.inputs.T[:4], record.outputs.T[:4])
    # A log may hold each effort a row after the reading that caused it.
    return any(_opposes(u, y) or _opposes(u[1:], y[:-1]) for u, y in pairs)


def _opposes(efforts: Array, readings: Array) -> bool:
    firsts = np.arange(0, len(efforts) - _BLOCK_ROWS + 1, _BLOCK_ROWS)
    blocks = [slice(first, first + _BLOCK_ROWS) for first in firsts[:: 1 + len(firsts) // _MAX_BLOCKS]]
    moving = [rows for rows in blocks if np.ptp(efforts[rows]) and np.ptp(readings[rows])]
    correlations = np.array([_noise_correlation(efforts[rows], readings[rows]) for rows in moving])
    # A direct path ties the two as well, but with the plant's own sign.
    return bool(moving and np.mean(_plant_sign(efforts, readings) * correlations < -_LEAST_CORRELATION) >= 1 / 3)


def _noise_correlation(efforts: Array, readings: Array) -> float:
    """Of what the past leaves unexplained in each. The rows of a step in the set-point are left out."""
    past, present = _past_and_present(efforts, readings)
    kept = np.ones(len(past), dtype=bool)
    for _ in range(4):
        errors = present - past @ np.linalg.lstsq(past[kept], present[kept])[0]
        kept = np.abs(errors[:, 0]) <= _OUTLIER * np.quantile(np.abs(errors[:, 0]), 0.75)
    sizes = errors[kept].std(axis=0)
    if sizes[0] <= _LEAST_NOISE or not 1e-12 < sizes[1] < _MOST_NOISE:
        return 0.0
    return float(np.asarray(np.corrcoef(errors[kept].T))[0, 1])


def _plant_sign(efforts: Array, readings: Array) -> float:
    past, present = _past_and_present(efforts[:50_000], readings[:50_000])
    return float(np.sign(np.linalg.lstsq(past, present[:, 1])[0][:_LAGS].sum()))


def _past_and_present(efforts: Array, readings: Array) -> tuple[Array, Array]:
    """As shares of each one's range. The past ends with a column of ones."""
    u, y = (sliding_window_view((each - each[0]) / (np.ptp(each) or 1.0), _LAGS + 1) for each in (efforts, readings))
    return np.column_stack([u[:, :-1], y[:, :-1], np.ones(len(u))]), np.column_stack([u[:, -1], y[:, -1]])
