"""Straight-line Python generated from a system's numbers.

For a few states it is ten times quicker than NumPy, and it rounds the same on every machine, which exact replay needs.
Only floats and names made here enter the source, never a file's text.
"""

import functools
import itertools
import linecache
import math
import re
import textwrap
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from types import CodeType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtctl.lti.arrays import Array
from rtctl.lti.discrete import DiscreteSystem

_TERMS_PER_GROUP = 200  # the compiler recurses once for each term of a sum
KEPT_KERNELS = 64  # searches step the same system many times, and compiling takes as long as a short run
_serial_numbers = itertools.count()


def names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{i}" for i in range(count)]


def listed(expressions: Iterable[str]) -> str:
    """Source of a tuple, to build one or to unpack into."""
    return "(" + "".join(f"{expression}, " for expression in expressions) + ")"


def number(value: float) -> str:
    return repr(float(value)).replace("inf", "1e999")


def weighted_sum(weights: Iterable[float], variables: Sequence[str]) -> str:
    """Source that sums from left to right. Stored logs replay only while this order stays as it is."""
    terms = [
        variable if weight == 1 else f"{number(weight)}*{variable}"
        for weight, variable in zip(weights, variables, strict=True)
        if weight != 0
    ]
    groups = ["+".join(terms[i : i + _TERMS_PER_GROUP]) for i in range(0, len(terms), _TERMS_PER_GROUP)]
    return "+".join(f"({group})" for group in groups) or "0.0"


def rounded(expression: str, step: float | None) -> str:
    """Source for the nearest multiple of `step`, ties to even. Unlike round(), it lets NaN through to be caught."""
    if step is None:
        return expression
    shift = number(1.5 * 2**52)
    return f"(({expression})/{number(step)}+{shift}-{shift})*{number(step)}"


def compile_functions(
    variables: dict[str, str], functions: dict[str, list[str]], **helpers: object
) -> list[Callable[..., Any]]:
    """Closures over shared `variables` (name to first value). `functions` maps each signature to its lines."""
    lines = [f"{name} = {value}" for name, value in variables.items()]
    for signature, body in functions.items():
        # Each shared name costs a little on every call, so a function declares only those that it mentions.
        words = set(re.findall(r"[A-Za-z_]\w*", "\n".join(body)))
        shared = [f"nonlocal {name}" for name in variables if name in words]
        lines += [f"def {signature}:", textwrap.indent("\n".join([*shared, *body, "pass"]), "    ")]
    lines.append("return " + listed(signature.partition("(")[0] for signature in functions))
    code = _compile_traceably("def build():\n" + textwrap.indent("\n".join(lines), "    ") + "\n")
    # The functions' globals keep `code` alive, and with it their source.
    namespace: dict[str, Any] = {"deque": deque, "isfinite": math.isfinite, "__code__": code, **helpers}
    exec(code, namespace)
    return list(namespace.pop("build")())


@functools.lru_cache(KEPT_KERNELS)
def _compile_traceably(source: str) -> CodeType:
    """Tracebacks and debuggers can show the source for as long as the result is alive."""
    name = f"<rtctl kernel {next(_serial_numbers)}>"
    code = compile(source, name, "exec")
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    weakref.finalize(code, linecache.cache.pop, name, None)
    return code


class Equations:
    """Pieces of source that step one system, whose inputs are the variables named."""

    def __init__(self, system: DiscreteSystem, inputs: Sequence[str]) -> None:
        self.states = names("x", system.n_states)
        self.lines = names("line", len(system.delays))
        self.variables = dict.fromkeys(self.states, "0.0")
        for line, ticks in zip(self.lines, system.delays, strict=True):
            self.variables[line] = f"deque([0.0]*{int(ticks)}, {int(ticks)})"
        terms = [*self.states, *inputs, *(f"{line}[0]" for line in self.lines)]
        results = [weighted_sum(row, terms) for row in np.hstack([system.c, system.d])]
        self.outputs = results[: system.n_outputs]
        entering = names("entering", len(self.lines))
        following = [weighted_sum(row, terms) for row in np.hstack([system.a, system.b])]
        self.advance = [
            *(f"{name} = {value}" for name, value in zip(entering, results[system.n_outputs :], strict=True)),
            *(f"next_{state} = {value}" for state, value in zip(self.states, following, strict=True)),
            *(f"{state} = next_{state}" for state in self.states),
            *(f"{line}.append({name})" for line, name in zip(self.lines, entering, strict=True)),
        ]
        # In the order of DiscreteSystem.dense(): the states, then each line from its newest entry to its oldest.
        self.whole_state = listed([*self.states, *(f"*reversed({line})" for line in self.lines)])


def simulate(system: DiscreteSystem, inputs: ArrayLike) -> Array:
    """The response from rest. Inputs and outputs have one row for each tick."""
    variables = names("u", system.n_inputs)
    equations = Equations(system, variables)
    (step,) = compile_functions(
        equations.variables,
        {f"step({', '.join(variables)})": [f"y = {listed(equations.outputs)}", *equations.advance, "return y"]},
    )
    columns = np.asarray(inputs, dtype=float).reshape(-1, system.n_inputs).T.tolist()
    return np.fromiter(itertools.chain.from_iterable(map(step, *columns)), float).reshape(-1, system.n_outputs)
