import math

import control
import numpy as np
import pytest

import rtctl
from rtctl.backends.loopback import LoopbackBackend
from rtctl.errors import RefusedError
from rtctl.safety.rules import Rules
from tests.support import ScriptedClock, transfer_rig


class Watched(rtctl.Backend):
    """The simulated rig, with a record of what the loop did to it."""

    def __init__(self, rig, *, simulated=True, spoil=lambda tick, sensors: sensors):
        self.inner, self.simulated, self.spoil = LoopbackBackend(rig), simulated, spoil
        self.reads, self.writes = [], []

    def read(self, tick):
        self.reads.append(tick)
        return self.spoil(tick, self.inner.read(tick))

    def write(self, efforts):
        self.writes.append(efforts[0])
        self.inner.write(efforts)

    def close(self):
        self.write([0.0])

    def farthest_while_coasting(self):
        return np.abs([self.inner.read(self.reads[-1] + tick) for tick in range(200)]).max()


def test_one_missed_tick_anywhere_in_the_transient_does_not_kick_the_motor(ecp210, diophantine):
    for missed in [*range(20), *range(20, 70, 5)]:
        backend = Watched(ecp210)
        result = rtctl.run(
            ecp210, diophantine, input_step=0.9, duration=1, backend=backend, clock=ScriptedClock({missed: 0.006})
        )
        assert (result.ticks, result.missed, result.trip) == (100, 1, None)
        assert np.abs(result.data["u"]).max() < 1.5  # skipping the tick takes it to the 10 V limit
        assert backend.reads == [tick for tick in range(100) if tick != missed]
        assert len(backend.writes) == 99 + 1


@pytest.mark.parametrize("truth", [{"scale": {"k2": 0.8}}, {"scale": {"gain": 1.2}}, {"friction": 0.2}])
@pytest.mark.parametrize(("length", "swing_volts"), [(1, 1.5), (5, 5.0)])  # counts blur a longer prediction
def test_a_gap_does_not_kick_the_motor_when_the_model_is_off(ecp210, diophantine, truth, length, swing_volts):
    clock = ScriptedClock(dict.fromkeys(range(200, 200 + length), 0.01))
    result = rtctl.run(ecp210.replace(simulation=truth), diophantine, setpoint=0.5, fast=True, clock=clock)
    assert (result.trip, result.missed) == (None, length)
    assert np.ptp(result.data["u"][190:]) < swing_volts  # on the bare prediction it swings from limit to limit


def test_gap_after_gap_does_not_upset_the_estimate(ecp210):
    rig, random, late_s, tick = ecp210.replace(sample_time=0.001), np.random.default_rng(0), {}, 5
    while tick < 4000:
        length = random.geometric(1 / 8)
        late_s |= dict.fromkeys(range(tick, tick + length), 0.001)
        tick += length + random.geometric(1 / 15)
    controller, wave = (
        rtctl.design_controller(rig, lambda_=0.028, order=10),
        ["setpoint:sine:amplitude=0.5,frequency=2"],
    )
    result = rtctl.run(rig, controller, signals=wave, duration=4, fast=True, clock=ScriptedClock(late_s))
    assert (result.trip, result.missed) == (None, sum(tick < 4000 for tick in late_s))
    assert np.abs(result.data["u"]).max() < 3  # holding 0.5 cm takes 2.4 V


def test_a_gap_holds_the_effort_is_logged_and_replays(ecp210, diophantine, tmp_path):
    clock = ScriptedClock({10: 0.034, 11: 0.024, 12: 0.014, 13: 0.004})
    rtctl.run(ecp210, diophantine, input_step=0.9, duration=1, clock=clock, log=tmp_path / "run.mcap")
    log = rtctl.read_log(tmp_path / "run.mcap")
    assert np.flatnonzero(log["missed"]).tolist() == [10, 11, 12]
    assert log["late"][13] == 0.004
    assert log["u"][10:13] == pytest.approx(log["u"][9])
    assert rtctl.replay(log).identical


@pytest.mark.parametrize(("late_s", "trip"), [(0.054, None), (0.056, "gap")])
def test_hardware_trips_as_soon_as_it_knows_that_a_gap_is_too_long(ecp210, diophantine, late_s, trip):
    backend, clock = Watched(ecp210, simulated=False), ScriptedClock({20 + i: late_s - 0.01 * i for i in range(6)})
    result = rtctl.run(ecp210, diophantine, setpoint=0.5, duration=1, backend=backend, clock=clock, confirm=True)
    assert (result.trip, result.ticks, backend.writes[-1]) == (trip, 20 if trip else 100, 0)


def test_lost_samples_count_as_a_gap(ecp210, diophantine):
    backend = Watched(ecp210, simulated=False, spoil=lambda tick, sensors: None if tick >= 30 else sensors)
    result = rtctl.run(ecp210, diophantine, backend=backend, clock=ScriptedClock(), confirm=True)
    assert (result.trip, result.missed) == ("gap", 5)


@pytest.mark.parametrize(
    "signal", [f"input:step:amplitude={v}" for v in (6, -8, 10)] + ["input:sine:amplitude=2,frequency=20"]
)
@pytest.mark.parametrize("brake", [False, True])
def test_no_mass_coasts_past_its_limit(ecp210, signal, brake):
    backend = Watched(ecp210)
    result = rtctl.run(ecp210.replace(supervisor={"brake": brake}), signals=[signal], backend=backend, fast=True)
    assert result.trip == "travel"
    assert (result.data["u"][-1], result.data["d"][-1], backend.writes[-1]) == (0, 0, 0)
    assert 2 < max(np.abs(result.data.signal("sensor")).max(), backend.farthest_while_coasting()) <= 3


def test_speed_trips(ecp210):
    result = rtctl.run(ecp210.replace(sensor={"speed_limit": 10}, supervisor={"brake": False}), input_step=3, fast=True)
    speeds = np.abs(np.diff(result.data["sensor1"])) / 0.01
    assert result.trip == "speed"
    assert speeds[:-1].max() <= 10 < speeds[-1]


def test_lasting_saturation_trips(ecp210, diophantine):
    result = rtctl.run(ecp210.replace(actuator={"limit": 1.0}), diophantine, setpoint=0.5, fast=True)
    assert result.trip == "saturation"
    assert 100 <= result.ticks < 150


@pytest.mark.parametrize("wild", [math.nan, math.inf])
def test_values_that_are_not_finite_never_reach_the_motor(ecp210, diophantine, wild, tmp_path):
    backend = Watched(ecp210, spoil=lambda tick, sensors: (sensors[0], wild) if tick == 7 else sensors)
    result = rtctl.run(ecp210, diophantine, setpoint=0.5, backend=backend, fast=True, log=tmp_path / "run.mcap")
    assert (result.trip, result.ticks, len(backend.writes), backend.writes[-1]) == ("non-finite", 8, 8, 0)
    assert rtctl.replay(tmp_path / "run.mcap").identical
    backend = Watched(ecp210)
    assert rtctl.run(ecp210, lambda r, y, u: wild, backend=backend, fast=True).trip == "non-finite"
    assert backend.writes == [0]


def test_an_exception_zeroes_the_output_and_closes_the_log_with_the_cause(ecp210, tmp_path):
    backend = Watched(ecp210)
    with pytest.raises(ZeroDivisionError):
        rtctl.run(ecp210, lambda r, y, u: 1 / (y < 0.1), backend=backend, fast=True, log=tmp_path / "run.mcap")
    assert backend.writes[-2:] == [1, 0]
    log = rtctl.read_log(tmp_path / "run.mcap")
    assert (log.ending["cause"], len(log)) == ("exception", len(backend.writes) - 1)


def test_the_effort_applied_is_the_clipped_sum_less_the_disturbance(ecp210):
    backend = Watched(ecp210)
    data = rtctl.run(ecp210, lambda r, y, u: 9.0, input_step=3, duration=0.02, backend=backend, fast=True).data
    assert (data["command"][0], data["u"][0], data["d"][0], backend.writes[0]) == (9, 7, 3, 10)


def test_an_output_step_reaches_the_controller_but_not_the_supervisor(ecp210, diophantine):
    data = rtctl.run(ecp210, diophantine, output_step="0.01@0.5", fast=True).data
    assert (data["y"] - data["sensor2"])[49:51] == pytest.approx([0, 0.01])
    assert data["sensor2"][-1] == pytest.approx(-0.01, abs=0.001)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"io_delay": 0.02}, {}, "unstable on the model"),
        ({"sample_time": 0.005}, {}, "made for a sample time of 0.01"),
        ({"sensor": {"unit": "mm", "limit": 30, "resolution": 0.004}}, {}, "measurements in cm"),
        ({}, {"setpoint": 2.0}, "sensor 1 to 3.1[23]"),
        ({}, {"setpoint": ["1.0", "1.0@2"]}, "sensor 1 to 3.1[23]"),
        ({}, {"output_step": -2.0}, "sensor 1 to 3.1[23]"),
        ({}, {"signals": ["setpoint:ramp:slope=0.1"], "duration": 50}, "past its limit"),
    ],
)
def test_a_doomed_run_is_refused_before_anything_moves(ecp210, diophantine, changes, options, message, tmp_path):
    rig = ecp210.replace(**changes)
    for simulated, force in ((True, False), (False, True)):
        backend = Watched(rig, simulated=simulated)
        with pytest.raises(RefusedError, match=message):
            rtctl.run(
                rig, diophantine, backend=backend, force=force, confirm=True, log=tmp_path / "run.mcap", **options
            )
        assert (backend.reads, backend.writes, list(tmp_path.iterdir())) == ([], [0], [])
    assert rtctl.run(rig, diophantine, force=True, fast=True, **options).ticks > 0


def test_a_multivariable_loop_in_hours_with_delays_runs_and_replays(tmp_path):
    rig = transfer_rig(0.1, [[[2], [0.3]], [[0.2], [1]]], [3, 1], [[0.25, 0.4], [0.0, 1.0]], time_unit="h")
    pi = control.ss(np.zeros((2, 2)), np.eye(2), np.diag([0.2, 0.3]), np.diag([0.5, 0.8]))
    controller = rtctl.import_controller(rig, pi)
    result = rtctl.run(rig, controller, setpoint=[1, -2], duration=80, fast=True, log=tmp_path / "run.mcap")
    assert result.data.signal("y")[-1] == pytest.approx([1, -2], abs=1e-5)
    assert result.data["t"][-1] == pytest.approx(79.9)
    assert rtctl.replay(tmp_path / "run.mcap").identical


def test_indices_do_not_depend_on_how_the_rows_were_batched(ecp210, diophantine):
    paced = rtctl.run(ecp210, diophantine, setpoint=0.5, duration=1, clock=ScriptedClock())
    error, effort = paced.data["r"] - paced.data["y"], paced.data["u"]
    assert paced.itae == pytest.approx(np.sum(paced.data["t"] * np.abs(error)) * 0.01)
    assert paced.effort.tv == pytest.approx(np.abs(np.diff(effort, prepend=0)).sum())
    assert paced.effort.ise == pytest.approx(np.sum(effort**2) * 0.01)


def test_a_quick_loop_needs_no_slow_verdict_for_its_counts_or_after_a_gap(ecp210, monkeypatch):
    rig, verdicts, verdict = ecp210.replace(sample_time=1e-4), [], Rules.verdict
    monkeypatch.setattr(Rules, "verdict", lambda *arguments: verdicts.append(1) or verdict(*arguments))
    controller = rtctl.design_controller(rig, lambda_=0.028, order=10)
    gaps = {tick: 0.001 for tick in range(4000) if tick % 500 > 470}
    whole, broken = (
        rtctl.run(rig, controller, input_step=0.9, duration=0.4, fast=True, clock=ScriptedClock(late_s))
        for late_s in ({}, gaps)
    )
    assert (verdicts, broken.missed) == ([], len(gaps)) and broken.ise == pytest.approx(whole.ise, rel=0.02)
