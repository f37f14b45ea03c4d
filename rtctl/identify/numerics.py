"""Numerical trouble on a strange log, told as an error about that log."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from threadpoolctl import threadpool_limits

from rtctl.errors import InputError, RtctlError


@contextmanager
def numerical_failures_explained(task: str) -> Iterator[None]:
    """Trial models overflow as a matter of course and are discarded, so that alone is worth no warning."""
    try:
        # On these tall, thin matrices a second BLAS thread makes a fit three times slower.
        with np.errstate(all="ignore"), threadpool_limits(1, "blas"):
            yield
    except RtctlError:
        raise
    except (np.linalg.LinAlgError, ArithmeticError, ValueError) as error:  # SciPy meets a NaN with a ValueError
        raise InputError(
            f"{task} failed numerically ({error}). Check that the log holds a response, with no runaway or wild "
            "values, and that its columns and sample time are right."
        ) from error
