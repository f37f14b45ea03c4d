"""The NI-DAQ backend."""

import math
import time
from collections.abc import Iterator, Sequence

import numpy as np

from rtctl.backends.base import Backend, Verdict
from rtctl.backends.loopback import limit_switch_trip
from rtctl.backends.nidaq import driver
from rtctl.backends.nidaq.clock import CardClock
from rtctl.backends.nidaq.guardian import Guardian
from rtctl.backends.nidaq.shutdown import Shutdown
from rtctl.backends.nidaq.tasks import Inputs, Interlocks, Outputs, measure_outputs
from rtctl.backends.nidaq.watchdog import Watchdog
from rtctl.errors import DeviceError, TripError
from rtctl.lti.arrays import Array
from rtctl.rig.rig import Rig
from rtctl.rig.sections.nidaq import is_counter
from rtctl.safety.causes import TripCause

_REST_BLOCKS, _REST_BLOCK_SAMPLES, _REST_INTERVAL_S = 8, 8, 0.005
_REST_ATTEMPTS = 15
_REST_SHARE = 0.005  # of the travel limit
_CLOCK_TRIAL_S, _FEWEST_CLOCK_TRIAL_TICKS = 1.0, 3


class NidaqBackend(Backend):
    applies_polarity = True

    def __init__(self, rig: Rig) -> None:
        if rig.file.nidaq is None:
            raise DeviceError(
                f"{rig.source} has no [nidaq] table to say how it is wired. The shipped rig ecp210-nidaq shows one."
            )
        self._rig, self._wiring = rig, rig.file.nidaq
        wiring, places = self._wiring, range(rig.n_sensors)
        self._rate_hz = 1 / rig.sample_time_s if wiring.timing == "hardware" else None
        if self._rate_hz:
            self.delay_ticks, self.clock = 1, CardClock(rig.sample_time_s, self._await_edge)
        self._volts_per_effort = np.broadcast_to(wiring.volts_per_effort, rig.n_inputs).tolist()
        self._output_volts = driver.output_volts(rig, wiring)
        # Raw readings list the counters first.
        order = sorted(places, key=lambda i: not is_counter(wiring.sensors[i]))
        per_count = [rig.resolutions[i] for i in order[: len(wiring.counters)] if rig.resolutions]
        per_volt = np.broadcast_to(wiring.units_per_volt or 1.0, len(wiring.analog_inputs)).tolist()
        self._places = [order.index(i) for i in places]
        self._scales = [[*per_count, *per_volt][self._places[i]] * rig.polarities[i] for i in places]
        # Where `sensor.absolute` is left out, a stated `zero_volts` is kept for every analog input.
        keeps_zero = wiring.zero_volts is not None and rig.file.sensor.absolute is None
        is_zeroed = [not rig.absolute[i] and (is_counter(wiring.sensors[i]) or not keeps_zero) for i in places]
        self._is_input_zeroed = [is_zeroed[i] for i in order[len(wiring.counters) :]]
        self._origins = np.where(is_zeroed, rig.operating_point.readings, 0.0).tolist()
        self._guardian: Guardian | None = None
        self._is_clocked = self._is_started = self._is_in_driver = False

    def open(self) -> None:
        self.close()
        rig, wiring = self._rig, self._wiring
        driver.check_devices(rig, wiring)
        self._error = driver.load().errors.Error
        self._outputs, self._inputs, self._interlocks = Outputs(rig, wiring), Inputs(), Interlocks(wiring)
        self._watchdog, guardian = Watchdog(rig, wiring), Guardian(rig, wiring)
        self._shutdown = Shutdown(self._outputs, self._inputs, self._interlocks, self._watchdog, guardian)
        self._guardian, self._is_in_driver = guardian, False
        try:
            self._outputs.open()  # off before the watchdog lets go of the enable line
            if chassis := self._watchdog.chassis:
                self._outputs.close()
            self._watchdog.probe()
            self.watchdog_s = self._watchdog.timeout_s or None
            if chassis:
                self._outputs.open()
            self._interlocks.open()
            self._inputs.open(wiring)
            with driver.explained("The device"):
                self._check_switches()
                if not any(self._zero_at_rest() for _ in range(_REST_ATTEMPTS)):
                    raise DeviceError("The rig is not at rest, so its sensors cannot be zeroed. Still it, and retry.")
            self._guardian.await_ready()
        except BaseException:
            self.close()
            raise

    def start(self) -> None:
        assert self._guardian
        with driver.explained("The device"):
            # The question of consent came after `open`, and hands may have been on the rig since.
            moved = np.abs(np.subtract(self._sample(), self._rig.operating_point.readings))
            if (moved > self._rest_tolerances()).any() and not self._zero_at_rest():
                raise TripError(TripCause.MOVING, "The rig was moving when the run began. Still it, and start again.")
            self._zero_counts = self._inputs.counts()
            self._prepare_to_tick(is_trial=False)
            self._is_started = True
            self._guardian.arm()
            self._interlocks.enable()

    def read(self, tick: int) -> Sequence[float] | None:
        self._is_in_driver = True
        try:
            sensors = self._sample()
            if (switch := self._interlocks.hit_switch()) is not None:
                raise limit_switch_trip(switch)
            if self._watchdog.has_expired():
                raise _watchdog_trip()
        except self._error as error:
            raise _failure(error) from None
        finally:
            self._is_in_driver = False
        return sensors

    def write(self, efforts: Sequence[float]) -> None:
        assert self._guardian
        if not math.isfinite(sum(efforts)):  # the driver's package passes anything on
            raise TripError(TripCause.NON_FINITE, "The effort was not a finite number.")
        if self._is_in_driver:  # the loop's thread is stuck there, and this one must stay free to close
            raise TripError(TripCause.DEVICE, "The card does not answer.")
        channels = zip(efforts, self._volts_per_effort, self._output_volts, strict=True)
        self._is_in_driver = True
        try:
            self._outputs.write([max(low, min(high, effort * scale)) for effort, scale, (low, high, _) in channels])
            self._watchdog.feed()
        except self._error as error:
            raise _failure(error) from None
        finally:
            self._is_in_driver = False
        self._guardian.beat()

    def close(self) -> None:
        """If the card will not take the off effort, the guardian tries too, and the user is told to cut the power."""
        guardian, self._guardian = self._guardian, None
        if guardian is None:
            return
        was_started = self._is_started
        self._is_clocked = self._is_started = False
        if not self._shutdown.carry_out() and was_started:
            raise TripError(
                TripCause.OUTPUT_UNKNOWN, "The card does not answer, and may hold its last voltage. CUT THE POWER."
            )

    def round_trips_s(self, count: int) -> list[float]:
        """Real ticks, with the watchdog and the card's clock running, but with the amplifier and the output off."""
        durations = []
        with driver.explained("The device"):
            self._prepare_to_tick(is_trial=True)
            if self.clock:
                count = min(count, max(_FEWEST_CLOCK_TRIAL_TICKS, round(_CLOCK_TRIAL_S / self._rig.sample_time_s)))
                self.clock.start(lambda: None)
            for tick in range(count):
                if self.clock:
                    self.clock.wait(tick)
                start_s = time.perf_counter()
                self.read(tick)
                self.write(self._rig.effort_off)
                durations.append(time.perf_counter() - start_s)
            self._watchdog.close()
            if self._is_clocked:
                self._close_analog_and_counters()
                self._open_analog_and_counters(None)
        return durations

    def findings(self) -> Iterator[tuple[str, Verdict, str]]:
        watchdog = self._watchdog
        if is_simulated := driver.is_simulated(self._wiring.outputs[0]):
            yield "NI MAX", "note", "This device is simulated. It tries the settings, but no wire and no timing."
        if watchdog.chassis:
            yield "Watchdog", "note", "It starts and can be fed. It was not left to expire, which locks a chassis."
        elif watchdog.timeout_s and watchdog.expires_unfed():
            with driver.explained("The enable line"):
                self._interlocks.disable()
            yield "Watchdog", "ok", "It starts, can be fed, and expires when it is not."
        elif watchdog.timeout_s:
            remedy = "Set nidaq.watchdog = 0, and keep to the effort limit that is safe without one."
            yield "Watchdog", "note" if is_simulated else "failed", f"Left unfed, it did not expire. {remedy}"

    def held_efforts(self) -> list[float] | None:
        """What the card measures on its own outputs. With analog sensors or hardware timing, only once closed."""
        if (measured := measure_outputs(self._wiring)) is None:
            return None
        return [volts / scale for volts, scale in zip(measured, self._volts_per_effort, strict=True)]

    def _prepare_to_tick(self, *, is_trial: bool) -> None:
        """All of a start but enabling the amplifier."""
        if self._watchdog.chassis:
            self._close_analog_and_counters()
            self._interlocks.close()
            self._watchdog.start(is_trial=is_trial)
            with self._watchdog.kept_fed():
                self._interlocks.open()
                self._open_analog_and_counters(self._rate_hz)
            return
        if self._rate_hz:
            self._close_analog_and_counters()
            self._open_analog_and_counters(self._rate_hz)
        self._watchdog.start(is_trial=is_trial)

    def _close_analog_and_counters(self) -> None:
        self._outputs.close()
        self._inputs.close()

    def _open_analog_and_counters(self, rate_hz: float | None) -> None:
        self._is_clocked, self._zero_counts = bool(rate_hz), [0] * len(self._zero_counts)
        self._outputs.open(rate_hz)
        self._inputs.open(self._wiring, rate_hz)

    def _await_edge(self) -> None:
        try:
            self._inputs.sample_volts()
        except self._error as error:
            raise _failure(error) from None

    def _sample(self) -> list[float]:
        inputs = self._inputs
        if not self._is_clocked:
            inputs.sample_volts()
        counts = zip(inputs.counts(), self._zero_counts, strict=True)
        raw = [(count - zero + 2**31) % 2**32 - 2**31 for count, zero in counts]
        if self._wiring.units_per_volt:
            raw += (inputs.volts - self._zero_volts).tolist()
        channels = zip(self._places, self._scales, self._origins, strict=True)
        return [raw[place] * scale + origin for place, scale, origin in channels]

    def _zero_at_rest(self) -> bool:
        """Watches for a third of a second. Averaging in blocks tells a swing from noise."""
        self._zero_counts = self._inputs.counts()
        self._zero_volts = np.array(self._wiring.zero_volts or 0.0)
        if all(self._rig.absolute):
            return True
        readings, volts = [], []
        for _ in range(_REST_BLOCKS * _REST_BLOCK_SAMPLES):
            readings.append(self._sample())
            volts.append(self._inputs.volts.copy())
            time.sleep(_REST_INTERVAL_S)
        if any(self._is_input_zeroed):
            self._zero_volts = np.where(self._is_input_zeroed, np.mean(volts, axis=0), self._zero_volts)
        blocks = np.reshape(readings, (_REST_BLOCKS, _REST_BLOCK_SAMPLES, -1)).mean(axis=1)
        return bool((np.ptp(blocks, axis=0) <= self._rest_tolerances()).all())

    def _rest_tolerances(self) -> Array:
        """An absolute sensor is not zeroed, so it may drift, as a cooling heater does."""
        travel, counts = np.array(self._rig.sensor_reach), np.array(self._rig.resolutions or 0.0)
        return np.where(self._rig.absolute, np.inf, np.maximum(_REST_SHARE * travel, 2 * counts))

    def _check_switches(self) -> None:
        if (switch := self._interlocks.hit_switch()) is not None:
            raise DeviceError(
                f"The limit switch on {self._wiring.limit_switches[switch]} reads as hit. Free the rig, or check that "
                "switch's wire and 'nidaq.limit_level'."
            )


def _watchdog_trip() -> TripError:
    return TripError(TripCause.WATCHDOG, "The card's watchdog switched the amplifier off: the PC stalled.")


def _failure(error: Exception) -> TripError:
    if getattr(error, "error_code", None) in driver.WATCHDOG_EXPIRED:
        return _watchdog_trip()
    return TripError(TripCause.DEVICE, f"The card failed: {driver.first_line(error)}")
