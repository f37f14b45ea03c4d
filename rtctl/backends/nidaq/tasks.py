"""The driver's tasks for one rig. Each is started before use: reading a stopped counter restarts it from zero."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtctl.backends.nidaq.driver import NO_CHANNEL, explained, input_only_terminals, load, output_volts
from rtctl.errors import DeviceError
from rtctl.rig.rig import Rig
from rtctl.rig.sections.nidaq import NidaqSection, device_of

TIMEOUT_S = 0.2  # the driver's own 10 s would leave the motor on for as long


class Tasks:
    """Whatever was made is closed together, even if a later one failed."""

    def __init__(self) -> None:
        self._daq = load()
        self._tasks: list[Any] = []

    def close(self) -> None:
        while self._tasks:
            with contextlib.suppress(self._daq.errors.Error):
                self._tasks.pop().close()

    def _new(self) -> Any:
        self._tasks.append(self._daq.Task())
        return self._tasks[-1]

    def _time_by(self, task: Any, rate_hz: float | None, source: str = "") -> None:
        if rate_hz:
            mode = self._daq.constants.AcquisitionType.HW_TIMED_SINGLE_POINT
            task.timing.cfg_samp_clk_timing(rate_hz, source=source, sample_mode=mode)


def _shared_clock(wiring: NidaqSection) -> str:
    return f"/{device_of(wiring.outputs[0])}/ai/SampleClock"


class Outputs(Tasks):
    def __init__(self, rig: Rig, wiring: NidaqSection) -> None:
        super().__init__()
        self._wiring, self._volts = wiring, output_volts(rig, wiring)
        self.was_opened = False
        self.rate_hz: float | None = None

    def open(self, rate_hz: float | None = None) -> None:
        wiring, self.rate_hz = self._wiring, rate_hz
        with explained(", ".join(wiring.outputs)):
            task = self._new()
            for channel, volts in zip(wiring.outputs, self._volts, strict=True):
                task.ao_channels.add_ao_voltage_chan(channel, min_val=volts.lowest, max_val=volts.highest)
            self._time_by(task, rate_hz, _shared_clock(wiring))
            task.start()
            self._writer = self._daq.stream_writers.AnalogMultiChannelWriter(task.out_stream, auto_start=False)
            self._writer.verify_array_shape = False  # which would query the driver on every tick
            self.switch_off()
        self.was_opened = True

    def write(self, volts: Sequence[float]) -> None:
        self._writer.write_one_sample(np.array(volts, dtype=float), TIMEOUT_S)

    def switch_off(self) -> None:
        self.write([volts.off for volts in self._volts])


class Inputs(Tasks):
    """With a rate, the analog inputs own the sample clock: they start last, and exist even if no sensor is analog."""

    def open(self, wiring: NidaqSection, rate_hz: float | None = None) -> None:
        self._counters = [self._encoder(wiring, index, rate_hz) for index in range(len(wiring.counters))]
        channels = wiring.analog_inputs or ([f"{device_of(wiring.outputs[0])}/ai0"] if rate_hz else [])
        self.volts = np.zeros(len(channels))
        if channels:
            with explained(", ".join(channels)):
                task, span = self._new(), wiring.input_range
                terminals = self._daq.constants.TerminalConfiguration[wiring.input_wiring.upper()]
                for channel in channels:
                    task.ai_channels.add_ai_voltage_chan(
                        channel, terminal_config=terminals, min_val=-span, max_val=span
                    )
                self._time_by(task, rate_hz)
                self._analog = self._daq.stream_readers.AnalogMultiChannelReader(task.in_stream)
                self._analog.verify_array_shape = False
                task.start()

    def sample_volts(self) -> None:
        """Fills `volts`. With a rate, it waits for the clock's edge."""
        if len(self.volts):
            self._analog.read_one_sample(self.volts, TIMEOUT_S)

    def counts(self) -> list[int]:
        """Unsigned, as the card gives them."""
        return [counter.read_one_sample_uint32(TIMEOUT_S) for counter in self._counters]

    def _encoder(self, wiring: NidaqSection, index: int, rate_hz: float | None) -> Any:
        constants = self._daq.constants
        with explained(wiring.counters[index]):
            task = self._new()  # a task holds one counter only
            channel = task.ci_channels.add_ci_ang_encoder_chan(
                wiring.counters[index],
                decoding_type=constants.EncoderType.X_4,
                zidx_enable=False,
                units=constants.AngleUnits.TICKS,
            )
            if wiring.encoder_a and wiring.encoder_b:
                channel.ci_encoder_a_input_term = f"/{wiring.encoder_a[index]}"
                channel.ci_encoder_b_input_term = f"/{wiring.encoder_b[index]}"
            for terminal, line in input_only_terminals(wiring.limit_switches).items():
                if terminal in (channel.ci_encoder_a_input_term.lower(), channel.ci_encoder_b_input_term.lower()):
                    raise DeviceError(
                        f"The limit switch on {line} shares its pin with the encoder on {wiring.counters[index]}. "
                        "Use another line, or leave the switch out."
                    )
            self._time_by(task, rate_hz, _shared_clock(wiring))
            task.start()
            return self._daq.stream_readers.CounterReader(task.in_stream)


class Interlocks(Tasks):
    """The amplifier's enable line and the limit switches. Each may be absent."""

    def __init__(self, wiring: NidaqSection) -> None:
        super().__init__()
        self._wiring, self._on = wiring, wiring.enable_level == "high"
        self._levels = np.zeros(len(wiring.limit_switches), dtype=bool)
        self._enable: Any = None

    def open(self) -> None:
        wiring = self._wiring
        if wiring.enable:
            with explained(wiring.enable):
                task = self._new()
                task.do_channels.add_do_chan(wiring.enable)
                task.start()
                self._enable = self._daq.stream_writers.DigitalSingleChannelWriter(task.out_stream, auto_start=False)
                self.disable()
        if wiring.limit_switches:
            with explained(", ".join(wiring.limit_switches)):
                task = self._new()
                for line in wiring.limit_switches:
                    task.di_channels.add_di_chan(line)
                task.start()
                self._switches = self._daq.stream_readers.DigitalMultiChannelReader(task.in_stream)
                self._switches.verify_array_shape = False

    def enable(self) -> None:
        if self._enable:
            self._enable.write_one_sample_one_line(self._on, TIMEOUT_S)

    def disable(self) -> None:
        if self._enable:
            self._enable.write_one_sample_one_line(not self._on, TIMEOUT_S)

    def hit_switch(self) -> int | None:
        if not len(self._levels):
            return None
        self._switches.read_one_sample_one_line(self._levels, TIMEOUT_S)
        levels, hit = self._levels.tolist(), self._wiring.limit_level == "high"
        return levels.index(hit) if hit in levels else None


def measure_outputs(wiring: NidaqSection) -> list[float] | None:
    """Volts, through the internal channels by which M and X Series cards see their own outputs. Others give None."""
    volts = []
    for output in wiring.outputs:
        channel = output.replace("/", "/_") + "_vs_aognd"
        with explained(channel), load().Task() as task:
            try:
                task.ai_channels.add_ai_voltage_chan(channel, min_val=-10.0, max_val=10.0)
            except load().errors.DaqError as error:
                if error.error_code == NO_CHANNEL:
                    return None
                raise
            task.start()
            volts.append(load().stream_readers.AnalogSingleChannelReader(task.in_stream).read_one_sample(TIMEOUT_S))
    return volts
