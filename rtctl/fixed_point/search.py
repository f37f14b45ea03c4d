"""Choosing the structure and the scaling whose closed loop is nearest to the floating-point grade."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from rtctl.controller.form import Controller
from rtctl.controller.integer import IntegerController
from rtctl.controller.integer.program import DEVICE_LIMITS, MAX_BITS
from rtctl.controller.integer.realisation import MIN_BITS
from rtctl.errors import InputError
from rtctl.fixed_point import structures
from rtctl.fixed_point.assembler import Assembler, GainTooLargeError
from rtctl.fixed_point.extremes import JUMPS, jump_traces, range_traces
from rtctl.fixed_point.flow_graph import FlowGraph
from rtctl.fixed_point.rounded_loop import RoundedLoop, step_paths
from rtctl.fixed_point.scaled import Samples, ScaledStateSpace
from rtctl.fixed_point.trial_loop import FixedPointTestLoop, Trace
from rtctl.fixed_point.trials import Grade, Trials
from rtctl.rig.rig import Rig

AUTOMATIC = {"delta": structures.delta, "difference": structures.difference, "cascade": structures.cascade}
STRUCTURES = ("auto", *AUTOMATIC, "compensated", "direct")
ROUNDINGS = ("carry", "nearest", "floor")
NOT_REALISABLE = "a gain or a range is too large for the words, or the program is too long"
_MANY_STATES = 12  # past which the middle scaling is left out, to save time
_IN_DELTA_FORM = ("delta", "compensated")
_MOST_TRIED = 4
_KEPT_SEARCHES = 16
_RANKING_ANGLES = 80
_JUMP_PENALTY, _MULTIPLY_PENALTY = 0.05, 3e-4  # added to the predicted error for each smaller jump, and each multiply


class RealisationSearch:
    """What does not depend on the word length is worked out once."""

    def __init__(self, loop: FixedPointTestLoop, structure: str = "auto", rounding: str = "carry") -> None:
        self.loop, self._structure, self._rounding = loop, structure, rounding
        self._trials: dict[int, Trials] = {}
        self._candidates: dict[int, list[IntegerController]] = {}
        self._tried: dict[tuple[int, int], Grade] = {}
        self._angles = loop.grid[np.unique(np.linspace(0, len(loop.grid) - 1, _RANKING_ANGLES).astype(int))]
        self._angles = np.union1d(self._angles, np.geomspace(loop.grid[0], np.pi, _RANKING_ANGLES // 2))
        self._ideal_paths = step_paths(loop, self._angles)

    @cached_property
    def range_traces(self) -> list[Trace]:
        return range_traces(self.loop)

    @cached_property
    def graphs(self) -> list[tuple[str, int, FlowGraph]]:
        """Each structure's name, the place in JUMPS of the step that it is scaled for, and its graph."""
        loop = self.loop
        if self._structure == "direct":
            graph = structures.direct(loop.linear, loop.input_ranges)
            return [("direct", 0, graph)] if graph else []
        jumps = [jump_traces(loop, share) for share in JUMPS]
        scaled = ScaledStateSpace(loop, [*self.range_traces, *jumps[-1]])
        always, found = scaled.samples([*self.range_traces, *jumps[-1]]), []
        wanted = "delta" if self._structure in _IN_DELTA_FORM else self._structure
        for level, traces in list(enumerate(jumps))[:: 2 if len(scaled.a) > _MANY_STATES else 1]:
            samples = Samples.joined([always, scaled.samples(traces)]) if traces else always
            for name, structure in AUTOMATIC.items():
                if wanted in ("auto", name) and (graph := structure(scaled, samples)):
                    found.append((name, level, graph))
                    if name == "delta" and self._rounding == "carry":
                        found.append(("compensated", level, structures.compensated(graph)))
        return [entry for entry in found if self._structure in ("auto", entry[0])]

    def trials(self, width: int) -> Trials:
        if width not in self._trials:
            self._trials[width] = Trials(self.loop, width)
        return self._trials[width]

    def best(self, bits: int) -> Grade | None:
        """The first, by predicted error, that is as steady as floating point, or else the best that was run."""
        tried = []
        for grade in self._in_turn(bits):
            tried.append(grade)
            if grade.is_as_steady and not grade.integer.shortfall:
                break
        return min(tried, key=lambda grade: (bool(grade.integer.shortfall), not grade.is_as_steady), default=None)

    def works(self, bits: int) -> bool:
        return any(grade.integer.shortfall is None for grade in self._in_turn(bits))

    def least_bits(self, known: int) -> int | None:
        """By bisection from a word length already tried, so a shorter word that works by luck may be missed."""
        fails, works = (MIN_BITS - 1, known) if self.works(known) else (known, MAX_BITS + 1)
        while works - fails > 1:
            middle = min((fails + works) // 2, fails + 4) if works > MAX_BITS else (fails + works + 1) // 2
            fails, works = (fails, middle) if self.works(middle) else (middle, works)
        return works if works <= MAX_BITS else None

    def _in_turn(self, bits: int) -> Iterator[Grade]:
        """Runs the most promising candidates, until two are so far off that the rest have no chance."""
        if bits not in self._candidates:
            ranked = self._ranked(bits)
            chosen = ranked[:_MOST_TRIED]
            # Behind a coarse DAC the difference forms differ from floating point at any word length, so δ gets a turn.
            if not any(integer.structure in _IN_DELTA_FORM for integer in chosen):
                chosen += [integer for integer in ranked if integer.structure in _IN_DELTA_FORM][:1]
            self._candidates[bits] = chosen
        far_off = 0
        for place, integer in enumerate(self._candidates[bits]):
            if (bits, place) not in self._tried:
                self._tried[bits, place] = self.trials(integer.program.width).grade(integer)
            yield self._tried[bits, place]
            far_off += self._tried[bits, place].is_far_off
            if far_off == 2:
                return

    def _ranked(self, bits: int) -> list[IntegerController]:
        found: list[tuple[float, IntegerController]] = []
        for name, level, graph in self.graphs:
            try:
                integer = Assembler(graph, self.loop, bits, self._rounding).assemble(name)
            except (GainTooLargeError, InputError):
                continue
            penalty = _JUMP_PENALTY * level + _MULTIPLY_PENALTY * integer.program.n_multiplies
            if len(integer.program.instructions) > DEVICE_LIMITS["instructions"]:
                penalty += 1
            could_be_tried = level == 0 or sum(total <= penalty for total, _ in found) < _MOST_TRIED
            if could_be_tried and all(integer.program != other.program for _, other in found):
                found.append((penalty + self._predicted_error(integer), integer))
        return [integer for _, integer in sorted(found, key=lambda pair: pair[0])]

    def _predicted_error(self, integer: IntegerController) -> float:
        """1 is as much noise as the converters make, or step responses that are 0.3 % out."""
        angles, p = self._angles, self.loop.p
        try:
            paths, densities = RoundedLoop(self.loop, integer).responses(angles)
        except np.linalg.LinAlgError:
            return math.inf
        powers = np.trapezoid(densities, angles, axis=0)
        unavoidable = powers[:, 0] + powers[:, 1] + 1e-300  # only so as never to divide by zero
        unavoidable[:p] += integer.sensor_units**2 / 12
        weights = (angles[:, None] * self.loop.sensor_ranges)[:, :, None] ** -2.0
        step_error, size = (
            np.trapezoid(weights * np.abs(part) ** 2, angles, axis=0).sum(axis=0)
            for part in (paths - self._ideal_paths, self._ideal_paths)
        )
        error = float((powers[:, 2] / unavoidable).max() + (step_error / (size + 1e-300)).max() / 0.003**2)
        return error if math.isfinite(error) else math.inf


def search_for(controller: Controller, rig: Rig, structure: str = "auto", rounding: str = "carry") -> RealisationSearch:
    """Recent searches are kept, since a controller's analysis, its runs in integers and its export need the same."""
    return _kept_search(_Subject(repr((controller.to_dict(), rig.to_dict())), controller, rig), structure, rounding)


@dataclass(frozen=True)
class _Subject:
    """Two are equal if their files would be."""

    content: str
    controller: Controller = field(compare=False)
    rig: Rig = field(compare=False)


@lru_cache(_KEPT_SEARCHES)
def _kept_search(subject: _Subject, structure: str, rounding: str) -> RealisationSearch:
    return RealisationSearch(FixedPointTestLoop(subject.controller, subject.rig), structure, rounding)
