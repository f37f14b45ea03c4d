"""What every reader hands on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rtctl.errors import InputError
from rtctl.lti.arrays import Array

MAX_FILE_BYTES = 512 * 2**20
MAX_VALUES = 100_000_000
MAX_COLUMNS = 1024


@dataclass(eq=False)
class Column:
    name: str  # empty if the file gives none
    values: Array
    unit: str = ""
    is_clock: bool = False  # read from clock stamps, and now in seconds
    path: str = ""  # where a MAT file keeps a signal that is named by its label


@dataclass
class Sheet:
    """Columns of one length. `time`, in seconds, is given where the format itself says what it is."""

    columns: list[Column]
    time: Array | None = None
    fallback_sample_time: float | None = None  # counts only if no column is the time
    notes: list[str] = field(default_factory=list)
    settings: list[str] = field(default_factory=list)  # titles and single values
    lines: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, dtype=np.intp))  # of each row, from 1
    other_lines: list[int] = field(default_factory=list)  # read as a header, or into a row that an earlier line began
    new_captures: tuple[int, ...] = ()  # the rows at which one starts
    is_workspace: bool = False  # the order of its columns means nothing

    @property
    def size(self) -> int:
        return sum(int(np.isfinite(column.values).sum()) for column in self.columns)


def check_size(source: str, columns: int, values: int) -> None:
    if columns > MAX_COLUMNS or values > MAX_VALUES:
        limits = f"{MAX_COLUMNS} columns and {MAX_VALUES:,} values"
        raise InputError(f"{source}: it is over the limits of {limits}. Save the part that you need, in columns.")


@contextmanager
def damage_explained(source: str, kind: str, remedy: str = "Copy or save it again") -> Iterator[None]:
    """The libraries that parse these formats raise errors of every type on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        problem = f"it starts as {kind}, but is damaged or cut short ({str(error)[:120] or type(error).__name__})"
        raise InputError(f"{source}: {problem}. {remedy}.") from None
