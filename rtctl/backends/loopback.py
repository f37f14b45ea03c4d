"""The simulated plant, in this process."""

from collections.abc import Sequence

from rtctl.backends.base import Backend
from rtctl.model.rig import Rig
from rtctl.simulation.plant import SimulatedPlant


class LoopbackBackend(Backend):
    simulated = True

    def __init__(self, rig: Rig, seed: int = 0) -> None:
        self.plant = SimulatedPlant(rig, seed)
        self._zero = [0.0] * rig.n_inputs

    def read(self, tick: int) -> Sequence[float] | None:
        return self.plant.read(tick)

    def write(self, efforts: Sequence[float]) -> None:
        self.plant.write(efforts)

    def close(self) -> None:
        self.plant.write(self._zero)
