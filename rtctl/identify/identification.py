"""From experiments to a rig, with the evidence for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rtctl.errors import InputError, suggestion
from rtctl.files import PathLike, write_text
from rtctl.identify import filtering, new_rig
from rtctl.identify.chain_fit import MAX_MASSES, fit_chain
from rtctl.identify.experiments import Experiments, check_alike, with_excitation
from rtctl.identify.fitted import Fitted, Progress
from rtctl.identify.operating_point import with_operating_point
from rtctl.identify.records import TRUSTED_FIT, Record, fit_percent
from rtctl.identify.transfer import fit_transfer
from rtctl.identify.transfer_search import MAX_ORDER
from rtctl.logs.table import SAMPLES
from rtctl.lti.arrays import Array
from rtctl.lti.stability import grows
from rtctl.rig.chain import UNITS_PER_METRE, Chain
from rtctl.rig.documents import compact_toml
from rtctl.rig.operating_point import OperatingPoint
from rtctl.rig.rig import Rig
from rtctl.rig.sections.plant import MAX_CHANNELS

MODELS = ("auto", "transfer", "chain", "linear-chain")
ROWS_TO_HOLD_OUT = 200
_COUNTS_ROWS = (
    "The log has no time, so every time in this model counts rows, not seconds. "
    "Identify again with --sample-time before a run on hardware."
)
_NO_FIT = 10.0  # per cent; a fit to noise alone can reach a few


@dataclass(frozen=True, eq=False)
class ExperimentFit:
    """One experiment beside the model's simulation of it."""

    record: Record = field(repr=False)
    simulated: Array = field(repr=False)
    fit: list[float]
    is_fitted: bool  # or kept apart, to validate


@dataclass(frozen=True, eq=False)
class Identification:
    """Fits are in per cent, one for each of `outputs`. Modes are in radians per `time_unit`."""

    rig: Rig
    model: str
    order: int
    inputs: list[str]
    outputs: list[str]
    fit: list[float]
    held_out_fit: list[float] | None
    one_step_fit: list[float]
    modes: list[float]
    damping: list[float]
    time_constants: list[float]  # of the real poles; negative if unstable, infinite for an integrator
    notes: tuple[str, ...]
    experiments: list[ExperimentFit] = field(repr=False)
    sensors: list[int] = field(repr=False)  # the rig's sensor behind each of `outputs`
    time_unit: str  # the rig's, or "rows" if the log has no time

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Writes the rig file, with the fit in a comment."""
        sources = dict.fromkeys(Path(each.record.name).name for each in self.experiments if each.is_fitted)
        fits = ", ".join(f"{name} {fit:.1f} %" for name, fit in zip(self.outputs, self.fit, strict=True))
        lines = [f"Identified from {', '.join(list(sources)[:5])}.", f"Input: {', '.join(self.inputs)}. Fit: {fits}."]
        lines += [_COUNTS_ROWS] if self.time_unit == "rows" else []
        comment = "".join(f"# {''.join(filter(str.isprintable, line))}\n" for line in lines)
        write_text(path, comment + compact_toml(self.rig.to_dict()), overwrite=overwrite)


def identify_experiments(
    experiments: Experiments,
    validations: Sequence[Experiments],
    *,
    model: str,
    order: int | None,
    base: Rig | None,
    motor_gain: float | None,
    name: str,
    progress: Progress,
) -> Identification:
    base = base or experiments.rig
    _check_request(experiments, validations, base, order)
    at_zero = OperatingPoint((0.0,) * len(experiments.outputs), (0.0,) * len(experiments.inputs))
    stated = base.operating_point if base else at_zero
    experiments = with_excitation(experiments, stated)
    records, notes, shown = experiments.records, experiments.notes, experiments.shown
    is_free_to_choose, model = model.lower() == "auto", _chosen_model(model, order, base, experiments)

    def transfer_function() -> Fitted:
        is_ours, closed_loop = experiments.rig is not None, experiments.closed_loop
        return fit_transfer(records, order, closed_loop=closed_loop, may_be_direct=not is_ours, progress=progress)

    def worst_fit(each: Fitted) -> float:
        return min(fit_percent(records, [each.simulate(record) for record in records]))

    if model == "transfer":
        if motor_gain is not None:
            raise InputError("--motor-gain is for --model chain. Leave it out, or add that.")
        fitted = transfer_function()
    else:
        like = _template(experiments, base, motor_gain)
        is_guess = bool(base and base.chain()) and motor_gain is None
        fitted = fit_chain(records, like, stated, is_guess=is_guess, friction=model == "chain", progress=progress)
        is_poor = is_free_to_choose and (reached := worst_fit(fitted)) < TRUSTED_FIT
        if is_poor and worst_fit(other := transfer_function()) > max(reached + 10, _NO_FIT):
            model, fitted = "transfer", other
            notes.append(
                f"The rig's chain of masses fits only {reached:.0f} %, so this is a transfer function. "
                "Check that the rig file describes the rig, and that every sensor counts the same way."
            )

    simulated = [fitted.simulate(record) for record in records]
    fit = fit_percent(records, simulated)
    _check_response(experiments, fitted, fit)
    rig = new_rig.with_fitted_plant(base, fitted, name) if base else new_rig.from_scratch(experiments, fitted, name)
    rig = with_operating_point(rig, fitted, max(records, key=len), notes, keeps_efforts=base is not None)

    def of_shown(values: Sequence[float]) -> list[float]:
        return [values[i] for i in shown]

    pairs = [*zip(records, simulated, strict=True)]
    pairs += [(record, fitted.simulate(record)) for each in validations for record in each.records]
    has_enough = sum(record.seen.sum() for record in records) >= ROWS_TO_HOLD_OUT
    oscillating = sorted((pole for pole in fitted.poles.tolist() if pole.imag > 0), key=abs)
    real = sorted((pole.real for pole in fitted.poles.tolist() if pole.imag == 0), key=abs)
    progress(1.0)
    return Identification(
        rig=rig,
        model=model,
        order=len(fitted.poles),
        inputs=experiments.inputs,
        outputs=[experiments.outputs[i] for i in shown],
        fit=of_shown(fit),
        held_out_fit=of_shown(fit_percent(records, fitted.held_out)) if has_enough else None,
        one_step_fit=of_shown(_one_step_fit(records, simulated)),
        modes=[abs(pole) for pole in oscillating],
        damping=[-pole.real / abs(pole) for pole in oscillating],
        time_constants=[-1 / pole if pole else math.inf for pole in real],
        notes=tuple(dict.fromkeys([*notes, *_notes(experiments, fitted, rig, base, of_shown(fit))])),
        experiments=[ExperimentFit(r, y, of_shown(fit_percent([r], [y])), r in records) for r, y in pairs],
        sensors=shown,
        time_unit="rows" if experiments.table.time_unit == SAMPLES else rig.time_unit,
    )


def _check_request(main: Experiments, others: Sequence[Experiments], base: Rig | None, order: int | None) -> None:
    m, p, rows = len(main.inputs), len(main.outputs), sum(record.seen.sum() for record in main.records)
    for other in others:
        check_alike(main, other)
    if max(m, p) > MAX_CHANNELS:
        raise InputError(f"A rig has at most {MAX_CHANNELS} inputs and outputs. Choose with --input and --output.")
    if order is not None and not 1 <= order <= (most := min(MAX_ORDER, rows // (2 * m + 4))):
        raise InputError(f"With {rows} rows, --order must be from 1 to {most}, not {order}.")
    if base and (base.n_inputs, base.n_sensors) != (m, p):
        raise InputError(
            f"{base.source} has {base.n_inputs} inputs and {base.n_sensors} sensors, but {m} and {p} columns were "
            "chosen. Name a column for each, in the rig's order."
        )
    if base and base.time_unit != main.table.time_unit:
        raise InputError(
            f"{base.source} counts time in {base.time_unit}, and {main.table.source} in {main.table.time_unit}. "
            "Leave --rig out, or give --sample-time to a log that has none."
        )


def _chosen_model(model: str, order: int | None, base: Rig | None, experiments: Experiments) -> str:
    model, masses = model.lower(), len(experiments.outputs)
    if model not in MODELS:
        raise InputError(f"There is no model '{model}'. {suggestion(model, MODELS)}")
    if model == "auto":
        return "chain" if base and base.chain() and order in (None, 2 * masses) else "transfer"
    if model != "transfer" and order not in (None, 2 * masses):
        raise InputError(f"A chain has a mass for each output, so its order here is {2 * masses}. Leave --order out.")
    return model


def _template(experiments: Experiments, base: Rig | None, motor_gain: float | None) -> Chain:
    """A chain with the right motors and unit."""
    n, known = len(experiments.outputs), base.chain() if base else None
    if motor_gain is not None and not 0 < abs(motor_gain) < math.inf:
        raise InputError(f"--motor-gain must be a number other than 0, not {motor_gain}.")
    if n > MAX_MASSES or (known is None and len(experiments.inputs) > 1) or experiments.table.time_unit != "s":
        raise InputError(
            f"A chain needs time in seconds, at most {MAX_MASSES} outputs and one input, unless --rig says which "
            "masses are driven. Otherwise use --model transfer."
        )
    unit = base.sensor_unit if base else "m" if experiments.is_scaled else experiments.output_unit
    if unit.lower() not in UNITS_PER_METRE:
        if base:
            raise InputError(f'{base.source}: a chain needs sensor.unit "m", "cm" or "mm". Use --model transfer.')
        experiments.notes.append("The outputs were taken as metres. For counts, give --output-scale METRES_PER_COUNT.")
    if base and known:
        forces = known.force_per_effort * (motor_gain / known.force_per_effort[:, 0].sum() if motor_gain else 1.0)
        return replace(known, force_per_effort=forces, delay=known.delay + base.io_delay)
    if motor_gain is None:
        experiments.notes.append(
            "Without --motor-gain, 1 N per unit of input is assumed: only the ratios are physical."
        )
    each, links, forces = np.ones(n), np.ones(n + 1), np.eye(n, 1) * (motor_gain or 1.0)
    return Chain(each, links, each, 0 * links, 0 * each, forces, UNITS_PER_METRE.get(unit.lower(), 1.0))


def _check_response(experiments: Experiments, fitted: Fitted, fit: Sequence[float]) -> None:
    """A model can fit noise, and its initial state a free decay. Neither says what the input does."""
    records = experiments.records
    is_explained = max(fit) >= _NO_FIT and max(fit_percent(records, fitted.held_out)) > 0
    if not fitted.is_chain and is_explained:
        still = [replace(r, inputs=0 * r.inputs, before=0 * r.before) for r in records]
        unforced = np.array(fit_percent(records, [fitted.simulate(record) for record in still]))
        is_explained = bool(np.any(100 - np.array(fit) < 0.95 * (100 - unforced)))  # the input removes 5 %
    if not is_explained and not experiments.closed_loop:
        raise InputError(
            f"{experiments.table.source}: there is too little excitation: {', '.join(experiments.inputs)} explains "
            f"next to nothing of {', '.join(experiments.outputs)}. Check the columns, or excite the rig harder."
        )


def _one_step_fit(records: Sequence[Record], simulated: Sequence[Array]) -> list[float]:
    """With the errors so far as a guide to the next. It flatters any model, but other tools quote it."""
    errors = [record.outputs - values for record, values in zip(records, simulated, strict=True)]
    predicted = [values.copy() for values in simulated]
    for i in range(errors[0].shape[1]):
        taps = filtering.whitening_taps([error[:, [i]] for error in errors], None, min(10, min(map(len, errors)) // 10))
        for values, error in zip(predicted, errors, strict=True):
            history = np.pad(error[:, i], (len(taps) - 1, 0), mode="edge")
            values[:, i] += error[:, i] - np.convolve(history, taps, "valid")
    return fit_percent(records, predicted)


def _notes(experiments: Experiments, fitted: Fitted, rig: Rig, base: Rig | None, fit: list[float]) -> list[str]:
    controlled = experiments.outputs[rig.controlled[0]]
    remedy = "another --order, --closed-loop if a controller ran, or --model chain for dry friction"
    if fitted.is_chain:
        remedy = "--model transfer, and check that every sensor counts the same way"
    found = {
        f"The fit is poor, so do not trust a tight design on it. Try {remedy}.": min(fit) < TRUSTED_FIT,
        f"The model is doubtful: it has {'; '.join(fitted.suspect_features)}. "
        "Compare a lower --order, log for longer, or test on another log with --validate.": bool(
            fitted.suspect_features
        ),
        "The model is unstable and cannot run free, so the fit is that of a prediction kept on track by the log.": (
            not fitted.is_chain and grows(fitted.poles).any()
        ),
        "The output answers the input within a sample. A loop samples first, and so sees that a tick later.": (
            rig.sensed_model().d.any()
        ),
        f"Designs will control {controlled}. Change plant.controlled for another output.": (
            base is None and rig.n_outputs < rig.n_sensors
        ),
        _COUNTS_ROWS: experiments.table.time_unit == SAMPLES,
        "Add the limits and converters before a run on hardware, or take them from a rig with --rig.": base is None,
    }
    return [message for message, applies in found.items() if applies]
