"""The rig file's [nidaq]: how the rig is wired to an NI-DAQ card."""

from rtctl.model.documents import RigSection


class NidaqSection(RigSection):
    pass
