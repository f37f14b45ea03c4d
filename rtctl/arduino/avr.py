"""What goes into the registers of an Uno or a Mega: for its serial port, its PWM and its encoders."""

from collections import defaultdict
from typing import NamedTuple

from rtctl.arduino.chips import AvrChip
from rtctl.arduino.wiring import Wiring
from rtctl.errors import InputError
from rtctl.rig.rig import Rig

CLOCK_HZ = 16_000_000
_USUAL_PWM_HZ = 15_625  # barely audible, and slow enough for the usual bridges
_PRESCALERS = (1, 8, 64, 256, 1024)
_MOST_STEPS = 2**16 - 1
_MOST_BAUD_DIVISOR = 4096
_BAUD_TOLERANCE = 0.025  # 115200 is 2.1 % off


class Pwm(NamedTuple):
    """Of the 16-bit timers."""

    prescaler: int
    steps: int

    @property
    def mode(self) -> int:
        """Fast PWM of 10 bits, whose waveform simavr can draw; or else up to the input capture register."""
        return 7 if self.steps == 1024 else 14

    @property
    def clock_select(self) -> int:
        return _PRESCALERS.index(self.prescaler) + 1

    @property
    def frequency_hz(self) -> float:
        return CLOCK_HZ / (self.prescaler * self.steps)


class Interrupts(NamedTuple):
    calls: dict[str, list[str]]  # for each vector, the arguments that follow each of its encoders
    each_encoder: list[str]
    settings: dict[str, int]  # of the registers that are set once
    enables: dict[str, int]  # of EIMSK and PCICR

    @property
    def handlers(self) -> dict[tuple[str, ...], list[str]]:
        """Each distinct list of calls, and the vectors that share it."""
        shared = defaultdict(list)
        for vector, calls in self.calls.items():
            shared[tuple(calls)].append(vector)
        return shared


def baud_divisor(rig: Rig, chip: AvrChip) -> int:
    """At the port's double speed, where a bit takes 8 ticks of the divided clock."""
    baud_rate = rig.file.serial.baud_rate
    divisor = min(max(2, round(CLOCK_HZ / 8 / baud_rate)), _MOST_BAUD_DIVISOR)
    if abs(CLOCK_HZ / 8 / divisor / baud_rate - 1) > _BAUD_TOLERANCE:
        raise InputError(
            f"{rig.source}: the {chip.name} cannot keep to {baud_rate} baud. Set 'serial.baud_rate' to 115200, 250000, "
            "500000 or 1000000."
        )
    return divisor


def plan_pwm(rig: Rig) -> Pwm:
    """With as many steps as the frequency allows."""
    ticks = CLOCK_HZ / (rig.file.arduino.pwm_frequency or _USUAL_PWM_HZ)
    prescaler = next(each for each in _PRESCALERS if ticks / each <= _MOST_STEPS)
    return Pwm(prescaler, round(ticks / prescaler))


def plan_interrupts(wiring: Wiring, chip: AvrChip) -> Interrupts:
    """A pin uses its own interrupt if it has one, and otherwise shares its port's."""
    plan = Interrupts(defaultdict(list), [], defaultdict(int), {"EIMSK": 0, "PCICR": 0})
    for number, sensor in enumerate(wiring.sensors):
        if not sensor.b:
            continue
        pins = (sensor.a, sensor.b)
        call = ", ".join([str(number), *("PIN{} & _BV({})".format(*chip.ports[pin]) for pin in pins)])
        plan.each_encoder.append(call)
        for pin in pins:
            if (line := chip.external_interrupts.get(pin)) is not None:
                vector = f"INT{line}"
                plan.settings["EICRB" if line > 3 else "EICRA"] |= 1 << 2 * (line % 4)  # on either edge
                plan.enables["EIMSK"] |= 1 << line
            else:
                port, bit = chip.ports[pin]
                group = chip.change_interrupts[port]
                vector = f"PCINT{group}"
                plan.settings[f"PCMSK{group}"] |= 1 << bit
                plan.enables["PCICR"] |= 1 << group
            if call not in plan.calls[vector]:
                plan.calls[vector].append(call)
    return plan
