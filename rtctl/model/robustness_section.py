"""The rig file's [robustness]: uncertainty and performance as weights over frequency."""

from rtctl.model.documents import RigSection


class RobustnessSection(RigSection):
    pass
