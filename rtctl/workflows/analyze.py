"""Everything that can be said of a controller on a rig without running it."""

from rtctl.analysis.summary import LinearSummary, summarise
from rtctl.controller.file import ControllerLike, load_controller
from rtctl.model.rig import RigLike, load_rig


def analyze(rig: RigLike, controller: ControllerLike) -> LinearSummary:
    return summarise(load_rig(rig), load_controller(controller))
