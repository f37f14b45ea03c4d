"""Telling set-points, efforts and outputs apart by the names that tools and people give them."""

import re
from dataclasses import dataclass

import numpy as np

from rtctl.logs.table import Table, split_unit

_NAMES = {
    "setpoints": r"r|ref|reference|sp|set ?point|commanded pos(ition)?",
    "efforts": r"u|v|in|input|(control )?effort|control|q|heater|mv|force|torque|duty cycle|pwm|target value",
    "outputs": r"y|x|out|output|pv|t|temp|temperature|pos|position|angle|(encoder|cart|disk) ?\d* ?(pos(ition)?)?",
}


@dataclass(frozen=True)
class Roles:
    setpoints: list[str]
    efforts: list[str]
    outputs: list[str]


def guess_roles(table: Table, *, keep_zeros: bool = False) -> Roles:
    """Each list is empty if no name tells. Columns that hold only zeros are passed over, unless the log is ours."""

    def matching(pattern: str) -> list[str]:
        def fits(name: str) -> bool:
            words = re.sub(r"[\s_]+", " ", split_unit(name)[0]).strip()
            return bool(re.fullmatch(f"({pattern}) ?\\d*", words, re.IGNORECASE))

        return [
            name
            for name in table.names
            if fits(name) and (keep_zeros or table.log is not None or np.nan_to_num(table[name]).any())
        ]

    if table.log is not None:
        return Roles(matching("r"), matching("u"), matching("y"))
    return Roles(**{role: matching(pattern) for role, pattern in _NAMES.items()})
