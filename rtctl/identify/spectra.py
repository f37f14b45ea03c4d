"""The frequency response that records show with no model, and how far it can be trusted."""

from dataclasses import dataclass

import numpy as np

from rtctl.identify.records import Record
from rtctl.lti.arrays import Array, ComplexArray

_LEAST_LINES = 5  # averaged in each band; the coherence of one line is always 1
_BAND_RATIO = 1.02
_LEAST_POWER = 1e-5  # of the input's strongest band


@dataclass(frozen=True, eq=False)
class MeasuredResponse:
    frequencies: Array  # in radians per time unit
    response: ComplexArray  # [frequency][output][input]
    coherence: Array  # [frequency][output]: the share of the output's power that the inputs explain


def lines_of_steps(signals: Array, before: Array) -> ComplexArray:
    """The spectrum of each column's differences, which end near 0 even where a step does not.

    The last 5 % is tapered too, so little leaks.
    """
    steps = np.diff(signals, axis=0, prepend=[before])
    return np.fft.rfft(steps * np.minimum(1, np.linspace(20, 0, len(steps)))[:, None], axis=0)


def measured_response(record: Record) -> MeasuredResponse:
    """From the spectra of the whole record, averaged over narrow bands. Segments would cut a sweep or a step apart."""
    m = record.inputs.shape[1]
    lines = lines_of_steps(np.hstack([record.inputs, record.outputs]), np.append(record.before, record.outputs[0]))
    least = min(_LEAST_LINES * m, len(lines) - 1)
    starts = np.unique(np.geomspace(1, len(lines) - least, round(np.log(len(lines)) / np.log(_BAND_RATIO))).astype(int))
    bands = [lines[first : max(first + least, round(first * _BAND_RATIO**2))] for first in starts]
    spectra = np.array([band.T @ band.conj() / len(band) for band in bands])
    frequencies = (starts + [(len(band) - 1) / 2 for band in bands]) * 2 * np.pi / (len(record) * record.period)
    cross, own = spectra[:, m:, :m], spectra[:, :m, :m]
    response = cross @ np.linalg.pinv(own, hermitian=True)
    powers = np.diagonal(spectra, axis1=1, axis2=2).real
    coherence = (response * cross.conj()).sum(axis=2).real / np.maximum(powers[:, m:], 1e-300)
    strength = powers[:, :m].min(axis=1) / frequencies**2
    excited = strength >= _LEAST_POWER * strength.max()
    return MeasuredResponse(frequencies[excited], response[excited], np.clip(coherence[excited], 0, 1))
