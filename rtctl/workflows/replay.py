"""Replaying a log through its own controller, or another."""

from rtctl.analysis.closed_loop import check_match, unit_mismatch
from rtctl.controller.file import ControllerLike, load_controller
from rtctl.errors import InputError
from rtctl.logs.reader import LogLike, read_log
from rtctl.runtime.own_step import StepFunction, function_stepper
from rtctl.runtime.replay import Replay, replay_log
from rtctl.workflows.laws import make_law


def replay(log: LogLike, controller: ControllerLike | StepFunction | None = None) -> Replay:
    """Feeds the logged set-points, measurements and applied efforts to the logged controller, and compares to the bit.

    Another `controller` gets the same inputs, in the logged arithmetic. That shows what it would have commanded at
    each tick, not how the rig would then have moved.
    """
    loaded = read_log(log)
    if controller is None:
        return replay_log(loaded)
    if callable(controller):
        return replay_log(loaded, function_stepper(loaded.rig, controller))
    other = load_controller(controller)
    check_match(loaded.rig, other)
    if mismatch := unit_mismatch(loaded.rig, other):
        raise InputError(mismatch)
    arithmetic = "int16" if loaded.law and loaded.law.integer else "float"
    return replay_log(loaded, make_law(other, loaded.rig, arithmetic).stepper())
