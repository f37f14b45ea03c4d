"""Choosing plants from a rig's uncertainty. Each is a scale: a factor for every uncertain parameter."""

import itertools
from collections.abc import Mapping

import numpy as np

from rtctl.model.arrays import Array


def scale_at(widths: Mapping[str, float], position: Array) -> dict[str, float]:
    """The scale at a point of the box, each of whose coordinates runs from −1 to 1."""
    return {name: 1 + width * float(x) for (name, width), x in zip(widths.items(), position, strict=True)}


def covering_positions(count: int, budget: int = 81) -> Array:
    """About `budget` points of a box of `count` dimensions, inside it as well as at its corners, always the same."""
    if count == 0:
        return np.zeros((1, 0))
    levels = min(17, int(budget ** (1 / count) + 1e-9))
    if levels >= 3:
        return np.array(list(itertools.product(np.linspace(-1, 1, (levels - 1) | 1), repeat=count)))
    random = np.random.default_rng(0)
    if 2**count <= budget:
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
    else:
        corners = random.choice((-1.0, 1.0), (budget, count))
    return np.vstack([np.zeros(count), corners, random.uniform(-1, 1, (budget // 3, count))])


def covering_scales(widths: Mapping[str, float], budget: int = 81) -> list[dict[str, float]]:
    return [scale_at(widths, position) for position in covering_positions(len(widths), budget)]


def describe_scale(scale: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {100 * (factor - 1):+.3g} %" for name, factor in scale.items()) or "the nominal plant"
