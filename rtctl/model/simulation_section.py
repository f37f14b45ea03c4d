"""The rig file's [simulation]: how the simulated rig differs from the model that designs use."""

from pydantic import Field

from rtctl.model.documents import Positive, RigSection


class SimulationSection(RigSection):
    scale: dict[str, Positive] = Field(default_factory=dict)  # a factor for each parameter that differs
