"""Which pin carries each of a rig's signals: as its [arduino] says, or else by default."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rtctl.arduino.chips import Ability, Chip
from rtctl.errors import InputError
from rtctl.rig.file import per_channel
from rtctl.rig.rig import Rig

ADC_STEPS = 1024

# For each key: what its pins must be able to do, and which of the chip's defaults it draws on. The scarcest come first.
_KEYS: dict[str, tuple[Ability, str]] = {
    "pwm": ("PWM", "pwm"),
    "reverse_pwm": ("PWM", "pwm"),
    "analog": ("analog", "analog"),
    "encoder_a": ("encoder", "encoder"),
    "encoder_b": ("encoder", "encoder"),
    "enable": ("digital", "enable"),
    "forward": ("digital", "direction"),
    "reverse": ("digital", "direction"),
    "limit_switches": ("digital", "limit_switches"),
}


class Sensor(NamedTuple):
    a: str
    b: str | None = None  # None for an analog input, whose pin is `a`
    zero_volts: float = 0.0
    counts_per_volt: float = 0.0


class Output(NamedTuple):
    full_count: int  # that of a pin that is always high
    pwm: str
    reverse_pwm: str | None = None
    forward: str | None = None
    reverse: str | None = None


class Wire(NamedTuple):
    signal: str
    pin: str
    note: str


@dataclass(frozen=True)
class Wiring:
    rig: Rig
    chip: Chip
    reference_volts: float
    sensors: tuple[Sensor, ...]
    outputs: tuple[Output, ...]
    enables: tuple[str, ...]
    switches: tuple[str, ...]

    @property
    def pwm_pins(self) -> list[str]:
        return [pin for output in self.outputs for pin in (output.pwm, output.reverse_pwm) if pin]

    @property
    def highest_number(self) -> int:
        return max((int(wire.pin) for wire in self.wires() if wire.pin.isdigit()), default=0)

    def readings_at_rails(self, sensor: int) -> tuple[float, float]:
        """Of an analog input, at 0 V and at the reference."""
        assert self.rig.resolutions
        _, _, zero_volts, counts_per_volt = self.sensors[sensor]
        per_volt = counts_per_volt * self.rig.resolutions[sensor] * self.rig.polarities[sensor]
        return -zero_volts * per_volt + 0.0, (self.reference_volts - zero_volts) * per_volt

    def wires(self) -> Iterator[Wire]:
        """What the user is to connect."""
        rig, section = self.rig, self.rig.file.arduino
        for i, sensor in enumerate(self.sensors):
            if sensor.b:
                yield Wire(f"Sensor {i + 1}, encoder A", sensor.a, "Every edge counts, upwards when A leads B.")
                yield Wire(f"Sensor {i + 1}, encoder B", sensor.b, "")
            else:
                low, high = (f"{each:.4g} {rig.sensor_units[i]}".strip() for each in self.readings_at_rails(i))
                note = f"0 V reads {low}, and {self.reference_volts:g} V reads {high}."
                yield Wire(f"Sensor {i + 1}, analog", sensor.a, note)
        for i, output in enumerate(self.outputs):
            assert rig.dac_steps
            full = f"{output.full_count * rig.dac_steps[i]:g} {rig.effort_unit}".strip()
            for signal, pin, note in (
                ("PWM", output.pwm, f"Full duty is {full}. Add 10 kohm to ground."),
                ("reverse PWM", output.reverse_pwm, f"Full duty is -{full}. Add 10 kohm to ground."),
                ("forward", output.forward, "High for a positive effort: to the bridge's IN1, or its DIR."),
                ("reverse", output.reverse, "High for a negative effort: to its IN2, if it has one."),
            ):
                if pin:
                    yield Wire(f"Output {i + 1}, {signal}", pin, note)
        for pin in self.enables:
            rail = "ground" if section.enable_level == "high" else f"{self.chip.volts:g} V"
            yield Wire("Enable", pin, f"{section.enable_level.capitalize()} only during a run. Add 10 kohm to {rail}.")
        for number, pin in enumerate(self.switches, 1):
            action = "closes to ground when hit" if section.limit_level == "low" else "opens from ground when hit"
            optional = " Optional." if section.limit_level == "low" else ""
            yield Wire(f"Limit switch {number}", pin, f"A switch that {action}.{optional}")


def wire_up(rig: Rig, chip: Chip) -> Wiring:
    """The rig has converters."""
    section = rig.file.arduino
    if section.aref and not (chip.has_aref and section.aref <= chip.volts):
        allowed = f"takes at most {chip.volts:g} V on AREF" if chip.has_aref else "has no AREF pin in this sketch"
        raise InputError(f"{rig.source}: the {chip.name} {allowed}. Correct 'arduino.aref', or remove it.")
    reference_volts, encoders = section.aref or chip.volts, encoder_sensors(rig)
    pins = _assign_pins(rig, chip, len(encoders))
    scales = _analog_scales(rig, [i for i in range(rig.n_sensors) if i not in encoders], reference_volts)
    sensors = [
        Sensor(pins["encoder_a"].pop(0), pins["encoder_b"].pop(0))
        if i in encoders
        else Sensor(pins["analog"].pop(0), None, *next(scales))
        for i in range(rig.n_sensors)
    ]
    outputs = []
    for lowest, highest in rig.dac_counts:
        bridge = [pins[key].pop(0) if lowest and pins[key] else None for key in ("reverse_pwm", "forward", "reverse")]
        outputs.append(Output(max(-lowest, highest), pins["pwm"].pop(0), *bridge))
    lines = tuple(pins["enable"]), tuple(pins["limit_switches"])
    return Wiring(rig, chip, reference_volts, tuple(sensors), tuple(outputs), *lines)


def encoder_sensors(rig: Rig) -> list[int]:
    kinds = rig.file.arduino.sensor_kinds(rig.absolute)
    return [i for i, kind in enumerate(kinds) if kind == "encoder"]


def _analog_scales(rig: Rig, sensors: list[int], reference_volts: float) -> Iterator[tuple[float, float]]:
    """The volts at a reading of 0, and the counts for each volt. By default, a count is a step of the converter."""
    assert rig.resolutions
    section = rig.file.arduino
    for place, i in enumerate(sensors):
        zero_volts = reference_volts / 2 if rig.sensor_min[i] < 0 else reference_volts * (rig.polarities[i] < 0)
        if section.zero_volts:
            zero_volts = per_channel(section.zero_volts, len(sensors))[place]
        counts_per_volt = ADC_STEPS / reference_volts
        if section.units_per_volt:
            counts_per_volt = per_channel(section.units_per_volt, len(sensors))[place] / rig.resolutions[i]
        yield float(zero_volts), float(counts_per_volt)


def _assign_pins(rig: Rig, chip: Chip, n_encoders: int) -> dict[str, list[str]]:
    """The pins of each key of [arduino]."""
    section, owners = rig.file.arduino, dict[str, str]()
    pins: dict[str, list[str]] = {key: [] for key in _KEYS}
    for key in _KEYS:
        for stated in getattr(section, key) or ():
            pin = _usable_pin(rig, chip, key, stated)
            if pin in owners:
                both = f"twice by 'arduino.{key}'" if owners[pin] == key else f"by 'arduino.{owners[pin]}' and '{key}'"
                raise InputError(f"{rig.source}: pin {pin} is named {both}. Give each wire its own.")
            owners[pin] = key
            pins[key].append(pin)

    n_bridges = 0 if section.reverse_pwm else sum(lowest < 0 for lowest, _ in rig.dac_counts)
    wanted = ["pwm"] * rig.n_inputs + ["analog"] * (rig.n_sensors - n_encoders)
    wanted += ["encoder_a", "encoder_b"] * n_encoders + ["enable"] + ["forward", "reverse"] * n_bridges
    for key in wanted:
        if getattr(section, key) is None:
            if (free := next((pin for pin in chip.defaults[_KEYS[key][1]] if pin not in owners), None)) is None:
                raise InputError(
                    f"{rig.source}: the {chip.name} has no default pin left for 'arduino.{key}'. State its pins under "
                    "[arduino], or use a board with more."
                )
            owners[free] = key
            pins[key].append(free)
    if section.limit_switches is None:
        pins["limit_switches"] = [pin for pin in chip.defaults["limit_switches"] if pin not in owners]
    return pins


def _usable_pin(rig: Rig, chip: Chip, key: str, pin: str) -> str:
    if (
        chip.first_analog
        and pin.isdigit()
        and (alias := f"A{int(pin) - chip.first_analog}") in chip.abilities["analog"]
    ):
        pin = alias
    place, ability = f"{rig.source}: 'arduino.{key}' names pin {pin}", _KEYS[key][0]
    if pin in chip.reserved:
        raise InputError(f"{place}, which on the {chip.name} {chip.reserved[pin]}. Choose another.")
    if chip.abilities and pin not in chip.abilities[ability]:
        able = ", ".join(each for each in chip.abilities[ability] if each not in chip.reserved)
        raise InputError(f"{place}, which is not one of the {chip.name}'s {ability} pins. Choose from {able}.")
    return pin
