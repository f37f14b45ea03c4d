"""Where a board falls short of what the rig file describes."""

import math
from collections.abc import Iterator

from firmware_bridge.messages import Identity, Layouts
from rtctl.arduino import avr
from rtctl.arduino.chips import AvrChip
from rtctl.arduino.wiring import ADC_STEPS, Wiring, encoder_sensors
from rtctl.backends.edge_rate import judge_edge_rate
from rtctl.backends.serial_setup import least_baud_rate
from rtctl.rig.rig import Rig

_CORE_PWM_STEPS = 255
_BAUD_RATES = (115_200, 250_000, 500_000, 1_000_000)  # those that a 16 MHz clock divides well
_COARSE = 1.5  # counts to one step of a converter


def cautions(wiring: Wiring) -> Iterator[str]:
    rig, chip = wiring.rig, wiring.chip
    yield from _slow_link(rig)
    yield from _coarse_pwm(wiring)
    yield from _analog_ranges(wiring)
    if isinstance(chip, AvrChip) and (encoders := encoder_sensors(rig)):
        verdict, text = judge_edge_rate(rig, encoders, chip.edge_rate)
        if verdict == "warning":
            yield text
    if any(rig.effort_off):
        yield (
            "The off effort is not 0. The PWM holds it between runs, but not during a reset or after a hang. If the "
            "rig needs it, leave the enable line unconnected."
        )


def _slow_link(rig: Rig) -> Iterator[str]:
    device = Identity("", False, 1, (0.0,) * rig.n_sensors, (0.0,) * rig.n_inputs)
    given, least = rig.file.serial.baud_rate, least_baud_rate(rig, Layouts(device))
    if given < least:
        enough = next((rate for rate in _BAUD_RATES if rate >= least), None)
        remedy = f"Set 'serial.baud_rate' to {enough}, or sample" if enough else "Sample"
        yield (
            f"{given} baud is too slow for a tick of {rig.sample_time_s:g} s, so every run will be refused. {remedy} "
            "more slowly, and write the sketch again."
        )


def _coarse_pwm(wiring: Wiring) -> Iterator[str]:
    rig, chip = wiring.rig, wiring.chip
    timed = [isinstance(chip, AvrChip) and pin in chip.timers for pin in wiring.pwm_pins]
    if rig.file.arduino.pwm_frequency and not all(timed):
        yield "'arduino.pwm_frequency' acts only on the 16-bit timers of --board uno and mega, and not on these pins."
    steps = min(avr.plan_pwm(rig).steps if has_timer else _CORE_PWM_STEPS for has_timer in timed)
    if max(output.full_count for output in wiring.outputs) > _COARSE * steps:
        bits = round(math.log2(steps)) + all(lowest < 0 for lowest, _ in rig.dac_counts)
        yield (
            f"The PWM has {steps} steps, so the board rounds the {rig.dac_bits}-bit efforts further. Set "
            f"'actuator.bits' to {bits}, so that simulations and logs show what the rig gets."
        )


def _analog_ranges(wiring: Wiring) -> Iterator[str]:
    rig = wiring.rig
    assert rig.resolutions
    for i, sensor in enumerate(wiring.sensors):
        if sensor.b:
            continue
        low, high = sorted(wiring.readings_at_rails(i))
        step = (high - low) / ADC_STEPS
        if rig.absolute[i] and (rig.sensor_min[i] < low - step or rig.sensor_max[i] > high + step):
            yield (
                f"Sensor {i + 1} can read only from {low:.4g} to {high:.4g}, so a limit beyond that never trips. "
                "State its 'arduino.units_per_volt' and 'arduino.zero_volts', or narrow its limits."
            )
        if step > _COARSE * rig.resolutions[i]:
            yield (
                f"The converter reads sensor {i + 1} in steps of {step:.4g}. Give that as its 'sensor.resolution', "
                "so that designs and the supervisor allow for it."
            )
