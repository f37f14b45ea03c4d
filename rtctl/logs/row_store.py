"""Rows that may be too many for memory."""

import contextlib
import tempfile
from typing import Self

import numpy as np

from rtctl.errors import InputError
from rtctl.lti.arrays import Array

_IN_MEMORY_BYTES = 2**21


class RowStore:
    """Many rows go to a temporary file, and take memory again only where they are read. Their array outlives it."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115 (__exit__ closes it)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):  # `add` has reported a full disk
            self._file.close()

    def add(self, rows: Array) -> None:
        try:
            self._file.write(rows.tobytes())
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"A long log needs room in the folder for temporary files ({error.strerror}). Free some, or set "
                "TMPDIR to another folder."
            ) from None

    def rows(self) -> Array:
        if self._file.tell() > _IN_MEMORY_BYTES:
            return np.asarray(np.memmap(self._file, float, mode="c")).reshape(-1, self._width)
        self._file.seek(0)
        return np.frombuffer(bytearray(self._file.read())).reshape(-1, self._width)
