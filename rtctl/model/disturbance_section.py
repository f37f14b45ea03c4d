"""The rig file's [disturbance]: a model of what disturbs the outputs."""

from rtctl.model.documents import RigSection


class DisturbanceSection(RigSection):
    pass
