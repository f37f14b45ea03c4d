"""One simulated plant behind its converters."""

from collections.abc import Callable, Sequence

from rtctl.model.kernel import Equations, compile_functions, listed, names, number, rounded
from rtctl.model.rig import Rig


class SimulatedPlant:
    """The rig with its [simulation] differences, at rest on tick 0. Converters round to nearest.

    `read(tick)` moves on to that tick under the held efforts and gives every sensor. `write(efforts)` holds new ones.
    """

    read: Callable[[int], Sequence[float]]
    write: Callable[[Sequence[float]], None]

    def __init__(self, rig: Rig, seed: int = 0) -> None:
        held = names("u", rig.n_inputs)
        equations = Equations(rig.sensed_model(rig.file.simulation.scale).sample(rig.sample_time), held)
        resolutions = rig.resolutions or [None] * rig.n_sensors
        sensors = [rounded(output, step) for output, step in zip(equations.outputs, resolutions, strict=True)]
        convert = [f"{listed(held)} = efforts"]
        for name, step, full_scale in zip(held, rig.dac_steps or (), rig.effort_ranges, strict=False):
            top, bottom = number(full_scale - step), number(-full_scale)
            convert.append(
                f"{name} = {top} if {name} > {top} else {bottom} if {name} < {bottom} else {rounded(name, step)}"
            )
        advance = ["while now < tick:", *(f"    {line}" for line in equations.advance), "    now += 1"]
        self.read, self.write = compile_functions(
            equations.variables | dict.fromkeys(held, "0.0") | {"now": "0"},
            {"read(tick)": [*advance, f"return {listed(sensors)}"], "write(efforts)": convert},
        )
