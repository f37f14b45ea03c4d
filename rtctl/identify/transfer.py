"""A transfer function with delay from records, with its cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtctl.identify.fitted import Fitted, Progress, half_width, held_out_rows, part_of, rounded
from rtctl.identify.parsimony import count_artefacts, count_slow_modes, is_near_perfect
from rtctl.identify.records import FOLDS, Record, fit_percent
from rtctl.identify.transfer_fit import Shape, Solution, TransferProblem
from rtctl.identify.transfer_search import MAX_CHOSEN_ORDER, search
from rtctl.lti.arrays import Array

_MAX_UNCERTAIN_POLES = 3
_MAX_ROWS_REFITTED = 50_000
_SETTLING_TIME_CONSTANTS = 4
_NEAR_ZERO_SHARE = 0.02  # of an input's range; a measured input is never quite 0


@dataclass(frozen=True)
class _Group:
    """Outputs that share a denominator."""

    outputs: list[int]
    problem: TransferProblem
    solution: Solution
    folds: list[Solution]
    has_spare_poles: bool

    def simulate(self, record: Record, fold: int | None = None) -> Array:
        own = replace(record, outputs=record.outputs[:, self.outputs])
        if fold is None:
            return self.problem.simulate(self.solution, own)
        return self.problem.simulate(self.folds[fold], own.without(fold))

    def resting_outputs(self, record: Record, inputs: Array) -> Array:
        return self.problem.resting_outputs(
            self.solution, replace(record, outputs=record.outputs[:, self.outputs]), inputs
        )


def fit_transfer(
    records: Sequence[Record], order: int | None, *, closed_loop: bool, may_be_direct: bool, progress: Progress
) -> Fitted:
    """With one input, all outputs share the poles and the delay. With several, each output has its own."""
    n_inputs, every = records[0].inputs.shape[1], list(range(records[0].outputs.shape[1]))
    members, groups = [every] if n_inputs == 1 else [[i] for i in every], []
    for k, outputs in enumerate(members):
        own = [replace(record, outputs=record.outputs[:, outputs]) for record in records]
        share = part_of(progress, k / len(members), (k + 0.9) / len(members))
        problem, solution, spare = search(
            own, order, closed_loop=closed_loop, may_be_direct=may_be_direct, progress=share
        )
        groups.append(
            _Group(outputs, problem, solution, [_refitted(problem, solution, i) for i in range(FOLDS)], spare)
        )

    def simulate(record: Record, fold: int | None = None) -> Array:
        return np.hstack([group.simulate(record, fold) for group in groups])

    def equilibrium(record: Record, wanted: Array | None) -> tuple[Array, Array]:
        inputs = _resting_inputs([group.solution.shape for group in groups], record, wanted)
        return np.concatenate([group.resting_outputs(record, inputs) for group in groups]), inputs

    rows = [(group.solution, nums) for group in groups for nums in group.solution.nums]
    plant = {
        "num": [[rounded(np.trim_zeros(num, "f") if num.any() else [0.0], 10) for num in nums] for _, nums in rows],
        "den": [[rounded(solution.shape.den, 10)] * n_inputs for solution, _ in rows],
        "delay": [rounded(solution.shape.delays) for solution, _ in rows],
    }
    if n_inputs == 1:
        plant["den"], plant["delay"] = plant["den"][0][0], plant["delay"][0][0]
    if n_inputs == len(every) == 1:
        plant["num"] = plant["num"][0][0]
    misfit = 1 - max(fit_percent(records, [simulate(record) for record in records])) / 100
    held_out = [held_out_rows(record, [simulate(record, fold) for fold in range(FOLDS)]) for record in records]
    poles = np.concatenate([group.solution.shape.poles for group in groups])
    suspect = tuple(
        dict.fromkeys(text for group in groups for text in _suspect_features(group, is_chosen=order is None))
    )
    uncertainty = _uncertainty(groups, misfit, n_inputs == len(every) == 1)
    return Fitted(plant, poles, uncertainty, simulate, equilibrium, held_out, suspect)


def _resting_inputs(shapes: Sequence[Shape], record: Record, wanted: Array | None) -> Array:
    """Those wanted; or those under which the record began at rest; or their mean. It is 0 where that will do."""
    if integrating := [shape for shape in shapes if shape.integrates]:  # under any others it would drift
        return integrating[0].reference_inputs(record)
    if wanted is not None:
        return wanted
    lowest, highest = record.inputs.min(axis=0), record.inputs.max(axis=0)
    margin = _NEAR_ZERO_SHARE * (highest - lowest)
    if at_rest := [shape.reference_inputs(record) for shape in shapes if shape.start != "moving"]:
        return np.where(np.abs(at_rest[0]) <= margin, 0.0, at_rest[0])
    return np.where((lowest <= margin) & (-margin <= highest), 0.0, record.inputs.mean(axis=0))


def _suspect_features(group: _Group, *, is_chosen: bool) -> list[str]:
    solution, shape = group.solution, group.solution.shape
    # Such a mode can draw any periodic error, so even a perfect fit does not vouch for it.
    lasting = ["a mode that does not die out within the log"] if count_slow_modes(solution) else []
    needless = ["more poles than the log needs"] if group.has_spare_poles else []
    if is_near_perfect(solution):
        return lasting + needless
    found = {
        "crowded modes, or a pole that a zero all but cancels": count_artefacts(solution) > 0,
        "a delay near the longest that the log can show": shape.delays.max() > 0.6 * group.problem.longest_delay,
        "a pole too slow for so short a log to settle its static gain": (
            np.abs(shape.poles[shape.poles != 0]) * solution.duration < _SETTLING_TIME_CONSTANTS
        ).any(),
        "as many poles as are ever tried": is_chosen and shape.order >= MAX_CHOSEN_ORDER,
    }
    return lasting + needless + [text for text, applies in found.items() if applies]


def _refitted(problem: TransferProblem, solution: Solution, fold: int) -> Solution:
    rest = [record.without(fold) for record in problem.records]
    smaller = TransferProblem(rest, may_be_unstable=problem.may_be_unstable, taps=problem.taps)
    return smaller.refine(solution.shape, 5 if sum(map(len, rest)) < _MAX_ROWS_REFITTED else 2, 1e-4)


def _uncertainty(groups: Sequence[_Group], misfit: float, is_single_loop: bool) -> dict[str, float]:
    """The gain is at least as uncertain as the share of the output that the model leaves unexplained."""
    widths: dict[str, float] = {}

    def widen(name: str, values: Sequence[float], least: float = 0.0) -> None:
        widths[name] = max(widths.get(name, 0.0), half_width(values[0], values[1:], least))

    for group in groups:
        solutions, poles = [group.solution, *group.folds], group.solution.shape.poles
        slowest = 1j * max(0.3 * float(np.abs(poles).min()), 3 / group.problem.duration)
        gains = [np.polyval(s.nums.T, slowest) / np.polyval(s.shape.den, slowest) for s in solutions]
        widen("gain", [float(np.linalg.norm(gain)) for gain in gains], misfit)
        distinct = sorted((pole for pole in poles if pole != 0 and pole.imag >= 0), key=abs)
        for i, pole in enumerate(distinct[:_MAX_UNCERTAIN_POLES] if is_single_loop else []):
            widen(f"pole{i + 1}", [abs(_nearest(s, pole)) for s in solutions])
        if distinct and not is_single_loop:  # where a rig file can only scale all poles alike
            widen("time_constant", [float(np.mean([abs(_nearest(s, p) / p) for p in distinct[:2]])) for s in solutions])
        if group.solution.shape.delays.any():
            widen("delay", [float(s.shape.delays.max()) for s in solutions])
    return widths


def _nearest(solution: Solution, pole: complex) -> complex:
    return complex(solution.shape.poles[np.abs(solution.shape.poles - pole).argmin()])
