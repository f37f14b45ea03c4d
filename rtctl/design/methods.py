"""The methods by name."""

import importlib
import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rtctl.controller.form import Controller
from rtctl.errors import DesignError, InputError, suggestion
from rtctl.model.rig import RigLike, load_rig

Progress = Callable[[float], None]  # told the share of the work that is done

# Each is imported only when asked for. It takes a rig and keyword options, and ends with `checked_controller`.
METHODS = {
    "basic": "diophantine:design_basic",
    "extended": "diophantine:design_extended",
    "diophantine": "diophantine:design_diophantine",
    "pid": "pid:design_pid",
    "h2": "h2:design_h2",
    "balanced": "balanced:design_balanced",
    "smith": "smith:design_smith",
    "pid-lqr": "pid_lqr:design_pid_lqr",
    "mu-filter": "mu_filter:design_mu_filter",
    "mu-optimal": "mu_optimal:design_mu_optimal",
    "auto": "auto:design_auto",
}


def design_controller(
    rig: RigLike, method: str = "diophantine", *, progress: Progress | None = None, **options: Any
) -> Controller:
    """A controller whose loop is stable on the rig's model, or a DesignError that names the remedy.

    Options are those of `rtctl design` with "_" for "-", and `lambda_` for --lambda. docs/methods.md lists them.
    """
    loaded, name = load_rig(rig), method.lower()
    if name not in METHODS:
        raise InputError(f"There is no method '{method}'. {suggestion(method, METHODS)}")
    module, function_name = METHODS[name].split(":")
    function = getattr(importlib.import_module(f"rtctl.design.{module}"), function_name)
    parameters = list(inspect.signature(function).parameters)[1:]
    settings = {key: _plain(key, value) for key, value in options.items() if value is not None}
    for key in settings:
        if key not in parameters:
            known = ", ".join(flag(parameter) for parameter in parameters if parameter != "progress")
            raise InputError(f"The method '{name}' has no option {flag(key)}. It takes {known}.")
    reporting = {"progress": progress} if progress and "progress" in parameters else {}
    try:
        with np.errstate(all="ignore"):
            controller: Controller = function(loaded, **settings, **reporting)
    except (ArithmeticError, np.linalg.LinAlgError):
        raise DesignError(
            f"The '{name}' design for {loaded.source} is singular in floating point. Check the plant for factors "
            "that cancel, and choose a speed and a sample time nearer to the plant's own."
        ) from None
    return replace(controller, settings=settings)


def flag(option: str) -> str:
    return "--" + option.rstrip("_").replace("_", "-")


def _plain(key: str, value: Any) -> Any:
    """The value as JSON data."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(key, item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{flag(key)} must be a finite number, not {value}.")
    return value
