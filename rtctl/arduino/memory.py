"""Sharing out a chip's RAM between the stack, the firmware's buffers and the loop on the device."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from firmware_bridge.frames import OVERHEAD_BYTES
from rtctl.arduino.chips import Chip
from rtctl.backends.serial_setup import watchdog_s
from rtctl.controller.integer.program import DEVICE_LIMITS
from rtctl.errors import InputError
from rtctl.rig.rig import Rig

NAME_BYTES = 20
_IDENTITY_HEAD_BYTES, _LEAST_SEND_BYTES = 27, 80

# The variables of each sensor, of each output, and of each channel of whichever are more. Builds bear these out.
_SENSOR_BYTES, _OUTPUT_BYTES, _CHANNEL_BYTES = 21, 16, 41
_INSTRUCTION_BYTES, _WORDS_PER_INSTRUCTION = 8, 1 / 3
_LEAST_INSTRUCTIONS, _LEAST_QUEUE_TICKS = 16, 4
_QUEUE_SHARE, _DELAY_SHARE = 0.2, 0.25  # the most that each takes of what is left for the device's loop


@dataclass(frozen=True)
class Memory:
    stack_bytes: int  # the least that the sketch leaves free
    instructions: int  # of the longest controller
    queue_ticks: int  # of signals, for a controller that reads every sensor
    macros: dict[str, int]


class _LoopSizes(NamedTuple):
    instructions: int = 0
    queue_words: int = 1
    words: int = 1
    lines: int = 1
    cells: int = 1

    @property
    def ram_bytes(self) -> int:
        return (
            _INSTRUCTION_BYTES * self.instructions + 4 * self.queue_words + 2 * (self.words + self.lines + self.cells)
        )


_NO_LOOP = _LoopSizes()  # C has no empty array


def share_out(rig: Rig, chip: Chip) -> Memory:
    n, m = rig.n_sensors, rig.n_inputs
    longest_payload = _IDENTITY_HEAD_BYTES + 4 * (n + m) + NAME_BYTES
    send_bytes = max(_LEAST_SEND_BYTES, longest_payload + OVERHEAD_BYTES + 1, min(255, chip.ram_bytes // 32))
    room = chip.ram_bytes - chip.stack_bytes - chip.base_bytes - longest_payload - send_bytes
    room -= _SENSOR_BYTES * n + _OUTPUT_BYTES * m + _CHANNEL_BYTES * max(n, m)
    if room < _NO_LOOP.ram_bytes:
        raise InputError(
            f"{rig.source}: {n} sensors and {m} outputs would leave the {chip.name} under {chip.stack_bytes} bytes of "
            "RAM for its stack. Use --board mega, or fewer channels."
        )
    loop = _loop_sizes(rig, room)
    macros = {
        "RTCTL_STACK_BYTES": chip.stack_bytes,
        "RTCTL_SEND_BYTES": send_bytes,
        "FIRMWARE_MAX_CHANNELS": max(n, m),
        "FIRMWARE_MAX_SENT_PAYLOAD": longest_payload,
        "FIRMWARE_QUEUE_WORDS": loop.queue_words,
        "INTEGER_MAX_CHANNELS": min(max(n, m), DEVICE_LIMITS["channels"]),
        "INTEGER_MAX_INSTRUCTIONS": loop.instructions,
        "INTEGER_MAX_WORDS": loop.words,
        "INTEGER_MAX_LINES": loop.lines,
        "INTEGER_MAX_CELLS": loop.cells,
    }
    return Memory(chip.stack_bytes, loop.instructions, loop.queue_words // _tick_words(rig), macros)


def _tick_words(rig: Rig) -> int:
    return 3 * rig.n_sensors + 2 * rig.n_inputs + 1


def _loop_sizes(rig: Rig, room: int) -> _LoopSizes:
    """The queue and the delays take what they need, up to their shares, and the controller gets the rest."""
    paths = rig.n_sensors * rig.n_inputs
    wanted_ticks = math.ceil(watchdog_s(rig, simulated=False) / rig.sample_time_s) + 1
    queue_ticks = max(_LEAST_QUEUE_TICKS, min(wanted_ticks, int(_QUEUE_SHARE * room / (4 * _tick_words(rig)))))
    # A predictor keeps the model's delay for each path. A rig with no model may turn out to have some.
    delay_ticks = math.ceil(rig.sensed_model().longest_delay / rig.sample_time) * paths if rig.has_model else 16
    sizes = _LoopSizes(
        queue_words=queue_ticks * _tick_words(rig),
        words=1 + 2 * rig.n_sensors + rig.n_inputs,
        lines=min(2 * paths, 8),
        cells=max(1, min(2 * delay_ticks, int(_DELAY_SHARE * room / 2))),
    )
    instructions = int((room - sizes.ram_bytes) / (_INSTRUCTION_BYTES + 2 * _WORDS_PER_INSTRUCTION))
    if instructions < _LEAST_INSTRUCTIONS:
        return _NO_LOOP
    return sizes._replace(instructions=instructions, words=sizes.words + int(instructions * _WORDS_PER_INSTRUCTION))
