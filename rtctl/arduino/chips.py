"""The boards that a sketch can be for, and what their pins can do. A pin is named as in a sketch: "9" or "A0"."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

Ability = Literal["digital", "PWM", "analog", "encoder"]


@dataclass(frozen=True, eq=False)
class Chip:
    name: str
    volts: float
    ram_bytes: int  # that the sketch may use
    stack_bytes: int  # the least that it leaves free
    base_bytes: int  # what the core and the firmware take of it, whatever the rig
    defaults: Mapping[str, tuple[str, ...]]  # for each key of [arduino], its pins in order of preference
    abilities: Mapping[Ability, tuple[str, ...]] = field(default_factory=dict)  # where they are known
    reserved: Mapping[str, str] = field(default_factory=dict)  # and why
    first_analog: int | None = None  # the number of A0, where it is known
    has_aref: bool = False
    condition: str = ""  # by which the preprocessor knows it in a generic sketch


@dataclass(frozen=True, eq=False, kw_only=True)
class AvrChip(Chip):
    """One that the sketch drives through its registers."""

    mcu: str
    usart: str
    receive_bytes: int
    edge_rate: int  # a second, on all encoders together; benchmarks/arduino.py measures it
    timers: Mapping[str, tuple[int, str]]  # the 16-bit timer and the compare unit of each pin that has one
    ports: Mapping[str, tuple[str, int]]  # the port and the bit of each pin that has an interrupt
    external_interrupts: Mapping[str, int]
    change_interrupts: Mapping[str, int]  # for each port that has one


def _pins(*groups: Iterable[int | str]) -> tuple[str, ...]:
    return tuple(str(pin) for group in groups for pin in group)


def _analog(count: int) -> tuple[str, ...]:
    return tuple(f"A{i}" for i in range(count))


def _port(letter: str, pins: Iterable[int | str]) -> dict[str, tuple[str, int]]:
    return {str(pin): (letter, bit) for bit, pin in enumerate(pins)}


_SERIAL = "carries the serial link to the PC"
_AVR_RESERVED = {"0": _SERIAL, "1": _SERIAL, "13": "is blinked by the bootloader after every reset"}

_UNO_PORTS = _port("D", range(8)) | _port("B", range(8, 14)) | _port("C", _analog(6))
_UNO_SPARE = _pins(reversed(_analog(6)), (7, 6, 5, 4, 10))
UNO = AvrChip(
    name="Uno",
    volts=5.0,
    ram_bytes=2048,
    stack_bytes=288,
    base_bytes=529,
    defaults={
        "pwm": _pins((9, 10, 11, 6, 5, 3)),
        "analog": _analog(6),
        "encoder": _pins((2, 3, 4, 5), _UNO_SPARE),
        "enable": _pins([8], _UNO_SPARE),
        "direction": _pins((11, 12), _UNO_SPARE),
        "limit_switches": _pins((6, 7)),
    },
    abilities={
        "digital": tuple(_UNO_PORTS),
        "PWM": _pins((3, 5, 6, 9, 10, 11)),
        "analog": _analog(6),
        "encoder": tuple(_UNO_PORTS),
    },
    reserved=_AVR_RESERVED,
    first_analog=14,
    has_aref=True,
    mcu="ATmega328P",
    usart="USART",
    receive_bytes=64,
    edge_rate=60_000,
    timers={"9": (1, "A"), "10": (1, "B")},
    ports=_UNO_PORTS,
    external_interrupts={"2": 0, "3": 1},
    change_interrupts={"B": 0, "C": 1, "D": 2},
)

_MEGA_PORTS = {"2": ("E", 4), "3": ("E", 5)} | _port("D", (21, 20, 19, 18))
_MEGA_PORTS |= _port("B", (53, 52, 51, 50, 10, 11, 12, 13)) | _port("K", _analog(16)[8:])
_MEGA_TIMERS = {1: (11, 12, 13), 3: (5, 2, 3), 4: (6, 7, 8), 5: (46, 45, 44)}
MEGA = AvrChip(
    name="Mega 2560",
    volts=5.0,
    ram_bytes=8192,
    stack_bytes=1024,
    base_bytes=734,
    defaults={
        "pwm": _pins((11, 12, 6, 7, 5, 46, 45, 44)),
        "analog": _analog(16),
        "encoder": _pins((2, 3, 18, 19, 20, 21, 50, 51, 52, 53), _analog(16)[8:]),
        "enable": _pins((8, 9)),
        "direction": _pins(range(22, 30), range(32, 44)),
        "limit_switches": _pins((30, 31)),
    },
    abilities={
        "digital": _pins(range(54), _analog(16)),
        "PWM": _pins(range(2, 14), (44, 45, 46)),
        "analog": _analog(16),
        "encoder": tuple(_MEGA_PORTS),
    },
    reserved=_AVR_RESERVED,
    first_analog=54,
    has_aref=True,
    mcu="ATmega2560",
    usart="USART0",
    receive_bytes=255,
    edge_rate=60_000,
    timers={
        str(pin): (timer, unit) for timer, pins in _MEGA_TIMERS.items() for pin, unit in zip(pins, "ABC", strict=True)
    },
    ports=_MEGA_PORTS,
    external_interrupts={"21": 0, "20": 1, "19": 2, "18": 3, "2": 4, "3": 5},
    change_interrupts={"B": 0, "K": 2},
)

# Most of these boards have far more RAM, but the smaller Nucleos have 8 kB.
PICO_OR_NUCLEO = Chip(
    name="Pico or Nucleo",
    volts=3.3,
    ram_bytes=8192,
    stack_bytes=1024,
    base_bytes=3000,
    defaults={
        "pwm": _pins((9, 10)),
        "analog": _analog(3),
        "encoder": _pins((2, 3, 4, 5, 14, 15)),
        "enable": _pins([8]),
        "direction": _pins((11, 12, 6, 7)),
        "limit_switches": _pins((6, 7)),
    },
)

_ESP32_DIGITAL = _pins((0, 2, 4, 5), range(12, 20), (21, 22, 23, 25, 26, 27, 32, 33))
ESP32 = replace(
    PICO_OR_NUCLEO,
    name="ESP32",
    condition="defined(CONFIG_IDF_TARGET_ESP32)",
    defaults={
        "pwm": _pins((25, 26)),
        "analog": _pins((34, 35, 36, 39)),
        "encoder": _pins((18, 19, 21, 22, 16, 17)),
        "enable": _pins([27]),
        "direction": _pins((32, 33, 4, 23)),
        "limit_switches": _pins((4, 23)),
    },
    abilities={
        "digital": _ESP32_DIGITAL,
        "PWM": _ESP32_DIGITAL,
        "analog": _pins((0, 2, 4, 12, 13, 14, 15, 25, 26, 27), range(32, 40), ["A0"]),
        "encoder": _pins(_ESP32_DIGITAL, range(34, 40)),
    },
    reserved={"1": _SERIAL, "3": _SERIAL} | dict.fromkeys(_pins(range(6, 12)), "is wired to the flash memory"),
)

ANY_AVR = Chip(
    name="Uno or Mega",
    condition="defined(__AVR__)",
    volts=5.0,
    ram_bytes=UNO.ram_bytes,
    stack_bytes=UNO.stack_bytes,
    base_bytes=644,
    defaults={
        **PICO_OR_NUCLEO.defaults,
        "analog": _analog(4),
        "encoder": _pins((2, 3, 18, 19, 20, 21)),
    },
    abilities={**MEGA.abilities, "encoder": MEGA.abilities["digital"]},
    reserved=_AVR_RESERVED,
    has_aref=True,
)

# A generic sketch holds a wiring for each of its chips, and the last serves any that is not one of the others.
BOARDS: dict[str, tuple[Chip, ...]] = {"uno": (UNO,), "mega": (MEGA,), "generic": (ESP32, ANY_AVR, PICO_OR_NUCLEO)}
