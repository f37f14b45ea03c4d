"""The rig file's [serial]: the link to a serial device."""

from rtctl.model.documents import RigSection


class SerialSection(RigSection):
    pass
