"""Whether a serial device suits a rig, and the settings that it is given."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from firmware_bridge import messages
from firmware_bridge.device_loop import Limits
from firmware_bridge.frames import wire_time_s
from firmware_bridge.messages import INT32_MAX, MAX_CHANNELS, TICK_NUMBER, Identity, Layouts
from rtctl.backends.converters import Converters
from rtctl.errors import DeviceError
from rtctl.rig.rig import Rig

_SCALING_TOLERANCE = 1e-3
_COUNT_ROUNDOFF = 1e-6  # a limit that is a whole number of counts may divide to just short of it
_WIRE_SHARE = 0.4  # of a tick, for a request and its sample; they are waited for for half of one
_BAUD_RATES = (9600, 19200, 38400, 57600, 115_200, 230_400, 460_800, 921_600, 1_000_000, 2_000_000, 3_000_000)
_LONGEST_NS = 2**62
_WATCHDOG_S, _SIMULATOR_WATCHDOG_S = 0.1, 0.5


class Unconverted:
    """Stands in for `Converters` between a simulator and a rig that has none."""

    def sensors(self, values: Sequence[float]) -> Sequence[float]:
        return values

    sensor_counts = efforts = effort_counts = sensors


def has_converters(rig: Rig) -> bool:
    return bool(rig.resolutions and rig.dac_steps)


def converters_for(rig: Rig, identity: Identity) -> Converters | Unconverted:
    return Converters(rig) if identity.dac_bits or not identity.simulator else Unconverted()


def nanoseconds(seconds: float) -> int:
    return min(round(seconds * 1e9), _LONGEST_NS)


def watchdog_s(rig: Rig, simulated: bool) -> float:
    given_s = (rig.file.serial.watchdog or 0) * rig.seconds_per_unit
    return given_s or max(_SIMULATOR_WATCHDOG_S if simulated else _WATCHDOG_S, rig.longest_silence_s)


def check_channel_count(rig: Rig) -> None:
    if max(rig.n_sensors, rig.n_inputs) > MAX_CHANNELS:
        raise DeviceError(f"{rig.source}: the serial link carries up to {MAX_CHANNELS} sensors and as many efforts.")


def one_sided_outputs(rig: Rig) -> int:
    """As IDENTITY gives them."""
    if any(highest > INT32_MAX for _, highest in rig.dac_counts):
        raise DeviceError(f"{rig.source}: the serial link carries up to 31 bits for a one-sided actuator. Use fewer.")
    return sum(1 << output for output, (lowest, _) in enumerate(rig.dac_counts) if lowest == 0)


def mismatch(rig: Rig, identity: Identity) -> str | None:
    """How the device differs from the rig file."""
    sensors, outputs = len(identity.sensor_steps), len(identity.output_steps)
    if (sensors, outputs) != (rig.n_sensors, rig.n_inputs):
        return f"its sensors and outputs number {sensors} and {outputs}, not {rig.n_sensors} and {rig.n_inputs}"
    if identity.period_ns not in (0, nanoseconds(rig.sample_time_s)):
        return f"it runs only at a sample time of {identity.period_ns / 1e9:g} s, not {rig.sample_time_s:g} s"
    if not (rig.resolutions and rig.dac_steps):
        return None
    if identity.dac_bits != rig.dac_bits:
        return f"its outputs have {identity.dac_bits or 'no fixed number of'} bits, not {rig.dac_bits}"
    for output, counts in enumerate(rig.dac_counts):
        if (its_counts := identity.count_range(output)) != counts:
            return "its output {} counts from {} to {}, not from {} to {}".format(output + 1, *its_counts, *counts)
    scalings = (("sensor", identity.sensor_steps, rig.resolutions), ("output", identity.output_steps, rig.dac_steps))
    for what, its_steps, our_steps in scalings:
        for number, (its, ours) in enumerate(zip(its_steps, our_steps, strict=True), 1):
            if its and not math.isclose(its, ours, rel_tol=_SCALING_TOLERANCE):
                return f"a count of its {what} {number} is {its:.6g}, not {ours:.6g}"
    return None


def least_baud_rate(rig: Rig, layouts: Layouts) -> float:
    request, sample, command = (wire_time_s(part.size, 1) for part in (TICK_NUMBER, layouts.sample, layouts.command))
    return max((request + sample) / _WIRE_SHARE, (request + sample + command) / (2 * _WIRE_SHARE)) / rig.sample_time_s


def check_baud_rate(rig: Rig, layouts: Layouts) -> None:
    given, least = rig.file.serial.baud_rate, least_baud_rate(rig, layouts)
    if given < least:
        enough = next((rate for rate in _BAUD_RATES if rate >= least), math.ceil(least))
        raise DeviceError(
            f"{rig.source}: {given} baud is too slow for a tick of {rig.sample_time_s:g} s. Set 'serial.baud_rate' and "
            f"the firmware to {enough}, or sample more slowly."
        )


def travel_limits(rig: Rig, identity: Identity) -> list[Limits]:
    """Of each sensor, in the device's values."""
    limits = list(zip(rig.sensor_min, rig.sensor_max, strict=True))
    if not identity.dac_bits:
        return limits
    most = INT32_MAX - 1  # a reading that has stuck at the top of its 32 bits must trip too
    counts = np.sort(np.clip(np.transpose(limits) / Converters(rig).units_per_count, -most, most), axis=0)
    return [
        (math.ceil(lowest - _COUNT_ROUNDOFF), math.floor(highest + _COUNT_ROUNDOFF)) for lowest, highest in counts.T
    ]


def effort_limits(rig: Rig, identity: Identity) -> list[Limits]:
    """Of each output, in the device's values. Full scale may be one past the converter's last count."""
    limits = list(zip(rig.effort_min, rig.effort_max, strict=True))
    if not identity.dac_bits:
        return limits
    counts = np.clip(np.transpose(limits) / Converters(rig).effort_per_count, -INT32_MAX, INT32_MAX)
    return [(round(lowest), round(highest)) for lowest, highest in counts.T]


def symmetric_limits(rig: Rig, identity: Identity) -> list[float]:
    """For CONFIGURE: a size about zero that holds each sensor's limits, and then each output's."""
    return [max(-lowest, highest) for lowest, highest in travel_limits(rig, identity) + effort_limits(rig, identity)]


def channel_settings(rig: Rig, identity: Identity) -> Iterator[tuple[int, bytes, str]]:
    """The kind, payload and subject of a message for each channel that CONFIGURE alone would leave wrong."""
    layouts, presets = Layouts(identity), converters_for(rig, identity).sensor_counts(rig.operating_point.readings)
    for i, (lowest, highest) in enumerate(travel_limits(rig, identity)):
        if rig.absolute[i] or presets[i] or lowest != -highest:
            yield (
                messages.SENSOR,
                layouts.sensor.pack(i, rig.absolute[i], lowest, highest, presets[i]),
                f"sensor {i + 1}",
            )
    for i, (lowest, highest) in enumerate(effort_limits(rig, identity)):
        if lowest != -highest:
            yield messages.OUTPUT, layouts.output.pack(i, lowest, highest), f"output {i + 1}"


def check_version(rig: Rig, identity: Identity, url: str) -> None:
    symmetric = np.array_equal([*rig.sensor_max, *rig.effort_max], np.negative([*rig.sensor_min, *rig.effort_min]))
    if identity.version < 2 and (not symmetric or any([*rig.absolute, *rig.operating_point.readings, *rig.effort_off])):
        raise DeviceError(
            f"{url} speaks version 1 of the protocol, which has only limits that are symmetric, sensors that start at "
            f"0 and an off effort of 0. {rig.source} needs more. Build the device's firmware from this rtctl."
        )


def check_off(rig: Rig, identity: Identity, held: Sequence[float], url: str) -> None:
    """`held` is what the device puts out when it is not running. After a reset it could put out nothing else."""
    off = converters_for(rig, identity).effort_counts(rig.effort_off)
    for i, (its, ours) in enumerate(zip(held, off, strict=True)):
        if its != ours:
            unit = "counts" if identity.dac_bits else rig.effort_unit
            raise DeviceError(
                f"{url} puts out {its:g} {unit} on output {i + 1} after a stop or a reset, but the off effort of "
                f"{rig.source} is {ours:g} {unit}. Correct 'actuator.off', or 'off_counts' in the firmware."
            )
