"""Telling from a record alone that a controller ran."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtctl.identify.records import Record
from rtctl.lti.arrays import Array

_LAGS, _BLOCK_ROWS, _MAX_BLOCKS = 6, 120, 60
_BETTER = 0.75  # of the error in predicting the effort; by chance the outputs leave over 0.9
_SMOOTH = 0.1  # of an output's size


def shows_feedback(record: Record) -> bool:
    """Whether the outputs predict an effort clearly better than its own past does, in a third of the record or more.

    Within a short block a sweep is a sine, which its own past predicts. A block with a step in the set-point is lost.
    """
    firsts = np.arange(0, len(record) - _BLOCK_ROWS + 1, _BLOCK_ROWS)
    blocks = [slice(first, first + _BLOCK_ROWS) for first in firsts[:: 1 + len(firsts) // _MAX_BLOCKS]]
    sizes = record.outputs.std(axis=0)
    for efforts in record.inputs.T:
        answers = [_answers(efforts[rows], record.outputs[rows], sizes) for rows in blocks if np.ptp(efforts[rows])]
        if answers and np.mean(answers) >= 1 / 3:
            return True
    return False


def _answers(efforts: Array, outputs: Array, sizes: Array) -> bool:
    own, seen = (sliding_window_view(each - each[0], _LAGS + 1, axis=0) for each in (efforts, outputs))
    own_past, ones = own[:, :-1], np.ones((len(own), 1))
    alone = _unpredicted(own[:, -1], np.hstack([own_past, ones]))
    with_outputs = _unpredicted(own[:, -1], np.hstack([own_past, seen.reshape(len(seen), -1), ones]))
    # An output with a direct path tells the effort too, but then it jumps as the effort does.
    jumps = [_unpredicted(each[:, -1], np.hstack([each[:, :-1], ones])) for each in seen.transpose(1, 0, 2)]
    is_steps = np.mean(np.diff(efforts) == 0) > 0.7
    return bool(
        with_outputs < _BETTER * alone > 1e-9 * np.ptp(efforts) and (jumps <= _SMOOTH * sizes).all() and not is_steps
    )


def _unpredicted(values: Array, known: Array) -> float:
    """The rms, corrected for the number of weights."""
    known = known / np.maximum(np.abs(known).max(axis=0), 1e-300)
    errors = values - known @ np.linalg.lstsq(known, values)[0]
    return float(np.sqrt(errors @ errors / max(1, len(values) - known.shape[1])))
