"""Sharing out a chip's RAM between the stack, the firmware's buffers and the loop on the device."""

import math
from dataclasses import dataclass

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


def share_out(rig: Rig, chip: Chip) -> Memory:
    n, m = rig.n_sensors, rig.n_inputs
    stack_bytes, channels = chip.stack_bytes, max(n, m)
    longest_payload = _IDENTITY_HEAD_BYTES + 4 * (n + m) + NAME_BYTES
    send_bytes = max(_LEAST_SEND_BYTES, longest_payload + OVERHEAD_BYTES + 1, min(255, chip.ram_bytes // 32))
    room = chip.ram_bytes - stack_bytes - chip.base_bytes - longest_payload - send_bytes
    room -= _SENSOR_BYTES * n + _OUTPUT_BYTES * m + _CHANNEL_BYTES * channels

    tick_words = 3 * n + 2 * m + 1
    wanted_ticks = math.ceil(watchdog_s(rig, simulated=False) / rig.sample_time_s) + 1
    queue_ticks = max(_LEAST_QUEUE_TICKS, min(wanted_ticks, int(_QUEUE_SHARE * room / (4 * tick_words))))
    # A predictor keeps the model's delay for each path. A rig with no model may turn out to have any.
    delay_ticks = math.ceil(rig.sensed_model().longest_delay / rig.sample_time) * n * m if rig.has_model else 32
    lines = min(2 * n * m, 8)
    cells = max(1, min(2 * delay_ticks, int(_DELAY_SHARE * room / 2)))
    io_words = 1 + 2 * n + m
    room -= 4 * tick_words * queue_ticks + 2 * (lines + cells + io_words)

    instructions = int(room / (_INSTRUCTION_BYTES + 2 * _WORDS_PER_INSTRUCTION))
    if instructions < _LEAST_INSTRUCTIONS:
        raise InputError(
            f"{rig.source}: {n} sensors and {m} outputs would leave the {chip.name} under {stack_bytes} bytes of RAM "
            "for its stack. Use --board mega, or fewer channels."
        )
    macros = {
        "RTCTL_STACK_BYTES": stack_bytes,
        "RTCTL_SEND_BYTES": send_bytes,
        "FIRMWARE_MAX_CHANNELS": channels,
        "FIRMWARE_MAX_SENT_PAYLOAD": longest_payload,
        "FIRMWARE_QUEUE_WORDS": tick_words * queue_ticks,
        "INTEGER_MAX_CHANNELS": min(channels, DEVICE_LIMITS["channels"]),
        "INTEGER_MAX_INSTRUCTIONS": instructions,
        "INTEGER_MAX_WORDS": io_words + int(instructions * _WORDS_PER_INSTRUCTION),
        "INTEGER_MAX_LINES": lines,
        "INTEGER_MAX_CELLS": cells,
    }
    return Memory(stack_bytes, instructions, queue_ticks, macros)
