"""What NI's sources say of the driver: slow failures, late validation, the watchdog's rules, and other families."""

import subprocess
import threading

import pytest

nidaqmx = pytest.importorskip("nidaqmx")

import rtctl  # noqa: E402
from rtctl.backends.nidaq import NidaqBackend, shutdown  # noqa: E402
from rtctl.bench import check  # noqa: E402
from rtctl.errors import DeviceError, TripError  # noqa: E402
from tests.backends.test_faults import logged_ticks  # noqa: E402
from tests.backends.test_nidaq import CLOCKED, RIG, run_on, sensors  # noqa: E402
from tests.bench.test_check import found  # noqa: E402
from tests.fake_daq.install import plugged_in, wired_rig  # noqa: E402
from tests.support import RTCTL, wait_until  # noqa: E402


@pytest.fixture(autouse=True)
def punctual_pc(monkeypatch):
    monkeypatch.setattr(check, "measure_lateness_s", lambda period_s: ([1e-4] * 100, []))


def started(rig):
    backend = NidaqBackend(rig)
    backend.open()
    backend.start()
    backend.write([1.0])
    return backend


def test_a_card_whose_every_call_times_out_ends_in_a_warning_and_a_cause(tmp_path):
    """With the real guardian, whose 0.7 s the calls outlast."""
    rig = wired_rig(supervisor={"max_gap": 0.45}, nidaq={"guardian": None})
    rig.save(tmp_path / "rig.toml")
    line = "run rig.toml --backend nidaq --input-step 0.9 --duration 60 -o run.mcap --yes"
    with (
        plugged_in(rig, "USB-6212", processes=True, wall_clock=True) as card,
        subprocess.Popen([*RTCTL, *line.split()], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as run,
    ):
        try:
            wait_until(lambda: (card.motor() == [0.9] and logged_ticks(tmp_path)) or run.poll() is not None)
            card.is_slow, card.failing["*"] = True, 10**9
            assert run.wait(60) == 1
            warnings = (text for text in run.stderr if "CUT THE POWER" in text)
            assert {next(warnings)[:14], next(warnings)[:14]} == {"Tripped (outpu", "rtctl guardian"}
        finally:
            card.failing.clear()
            run.kill()
        # Once the card is back. Under Wine the pipe never ends, since the message box starts a desktop that keeps it.
        assert any("The output is at zero" in text for text in run.stderr) and card.motor() == [0.0]
    assert rtctl.read_log(tmp_path / "run.mcap").ending["cause"] == "output-unknown"


def test_a_driver_that_never_returns_ends_in_a_warning_and_a_cause(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(shutdown, "OFF_PATIENCE_S", 0.1)
    is_back = threading.Event()
    with plugged_in(RIG) as card:

        def step(r, y, last_u):
            if last_u:
                card.delays["*"] = is_back.wait
            return 1.0

        options = {"backend": "nidaq", "confirm": True, "clock": card.time, "log": tmp_path / "run.mcap"}
        with rtctl.Run(RIG, step, **options) as run:
            assert not run.wait()
        assert rtctl.read_log(tmp_path / "run.mcap").ending["cause"] == run.result().trip == "output-unknown"
        assert "CUT THE POWER" in capsys.readouterr().err
        is_back.set()
        wait_until(lambda: not card.tasks)
        assert card.motor() == [0.0]


@pytest.mark.parametrize("rig", [RIG, CLOCKED], ids=["software", "hardware"])
def test_slow_closing_does_not_lock_the_card(rig):
    with plugged_in(rig) as card:
        backend = started(rig)
        card.delays["clear_task"] = lambda: card.time.sleep(0.05)
        backend.close()
        card.time.sleep(1.0)
        assert (card.motor(), card.expired, card.tasks) == ([0.0], False, {})


def test_the_watchdog_is_left_to_act_when_no_write_gets_through():
    with plugged_in(RIG) as card:
        backend = started(RIG)
        card.failing |= {"write_digital_lines": 99, "write_analog_f64": 99}
        with pytest.raises(TripError, match="CUT THE POWER"):
            backend.close()
        assert (card.motor(), card.expired, card.tasks) == ([0.0], True, {})


def test_a_watchdog_that_expires_within_a_tick_is_named():
    with plugged_in(RIG) as card:
        result = run_on(card, lambda r, y, last_u: card.time.sleep(0.1 * last_u) or 1.0)
        assert (result.trip, card.expired) == ("watchdog", True)
        assert run_on(card, rig=RIG.replace(sensor={"limit": 100.0}), duration=0.05).trip is None


@pytest.mark.parametrize("rig", [RIG, CLOCKED], ids=["software", "hardware"])
def test_check_makes_the_calls_of_real_ticks_with_the_amplifier_off(rig):
    def calls_of_a_tick():
        writes = [place for place, name in enumerate(card.calls) if name == "write_analog_f64"]
        return card.calls[writes[10] : writes[11]]

    with plugged_in(rig) as card:
        card.delays["control_watchdog_task"] = lambda: card.time.sleep(0.001)
        result = rtctl.check_rig(rig, backend="nidaq")
        tried, card.calls = calls_of_a_tick(), []
        assert result.passed and result.round_trip_s == pytest.approx(0.001)
        assert found(result, "Watchdog").startswith("ok") and not card.expired
        assert (card.metal.began_s, set(card.written), card.tasks) == (None, {0.0}, {})
        assert run_on(card).trip is None and calls_of_a_tick() == tried and len(tried) >= 6


@pytest.mark.parametrize("kind", ["watchdog", "clocked ai", "clocked ao", "clocked ci"])
def test_check_fails_on_what_the_driver_refuses_only_at_the_start(kind):
    with plugged_in(CLOCKED) as card:
        card.refusals[kind] = -200077
        assert found(rtctl.check_rig(CLOCKED, backend="nidaq"), "Device").startswith("failed") and not card.tasks


def test_check_fails_a_watchdog_that_does_not_expire():
    with plugged_in(RIG) as card:
        card.get_watchdog_attribute_bool = lambda *_: False
        assert found(rtctl.check_rig(RIG, backend="nidaq"), "Watchdog").startswith("failed")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "cannot drive Dev1/port0/line0.*Use one of Dev1/port1/line0 to Dev1/port1/line3"),
        ({"enable": "Dev1/port1/line0"}, "line1 shares its pin with the encoder on Dev1/ctr0"),
    ],
)
def test_port_0_of_a_usb_6211_is_explained(keys, words):
    with plugged_in(rig := wired_rig(nidaq=keys), "USB-6211") as card, pytest.raises(DeviceError, match=words):
        run_on(card, rig=rig)
    with plugged_in(wired_rig(nidaq={"enable": "Dev1/port1/line0", "limit_switches": None}), "USB-6211") as card:
        assert run_on(card, input_step=0.5, duration=0.1).trip is None


def test_a_chassis_starts_its_watchdog_first_and_keeps_it_fed(diophantine):
    def slow_start():
        """Twice the watchdog's time."""
        for _ in range(3 * any(task.kind == "watchdog" and task.started for task in [*card.tasks.values()])):
            card.time.sleep(0.047)
            feeds = card.calls.count("control_watchdog_task")
            wait_until(lambda: card.calls.count("control_watchdog_task") > feeds, 10)  # noqa: B023

    with plugged_in(RIG, "cDAQ-9185") as card:
        assert rtctl.check_rig(RIG, backend="nidaq").passed and not card.expired
        card.delays["start_task"] = slow_start
        result = run_on(card, diophantine, input_step=0.9)
        assert (sensors(result) == sensors(rtctl.run(RIG, diophantine, input_step=0.9, duration=0.6, fast=True))).all()
        card.delays.clear()
        card.metal.rest()
        result = run_on(card, lambda r, y, last_u: card.time.sleep(0.1 * last_u) or 1.0)
        assert (result.trip, card.motor()) == ("output-unknown", [0.0])
        with pytest.raises(DeviceError, match="reset it in NI MAX"):
            run_on(card)


def test_the_manuals_dry_run_on_a_simulated_device(diophantine):
    rig = wired_rig(nidaq={"limit_switches": None}, supervisor={"check_encoders": False})
    with plugged_in(rig, simulated=True) as card:
        result = rtctl.check_rig(rig, diophantine, backend="nidaq")
        assert result.passed and "simulated" in found(result, "NI MAX")
        assert run_on(card, input_step=0.5, duration=5).trip is None
        assert run_on(card, rig=RIG, duration=0.1).trip == "limit-switch"


def test_the_fake_keeps_the_watchdogs_rules():
    with plugged_in(RIG) as card, nidaqmx.system.watchdog.WatchdogTask("Dev1", timeout=0.1) as watchdog:
        with pytest.raises(nidaqmx.DaqError, match="not started"):
            watchdog.clear_expiration()
        watchdog.start()
        card.time.sleep(0.2)
        with pytest.raises(nidaqmx.DaqError, match="-200644"):
            watchdog.reset_timer()
