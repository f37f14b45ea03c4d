"""Operating points, one-sided actuators and absolute sensors behind the serial link."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import rtctl
from firmware_bridge import messages
from firmware_bridge.cable import Faults
from firmware_bridge.frames import Decoder
from rtctl.errors import DeviceError
from tests.backends.test_serial import assert_same_counts, run_on
from tests.firmware_bridge.devices import Wire
from tests.runtime.test_true_units import HEATER, PI, WARM
from tests.support import posix_only, slow, tool, transfer_rig

COUNT, PERCENT = HEATER.resolutions[0], 100 / 255
# To 80 °C and back to 30, in whole counts, as the device's own loop has them.
JOURNEY = {"setpoint": [f"{248 * COUNT}", f"{-155 * COUNT}@700"], "duration": 1500, "fast": True}
COLD_START = WARM.replace(simulation={"start": 23})
# Ten times as quick as the heater, since hardware cannot run in lock-step.
BENCH = WARM.replace(sample_time=0.1, plant={"den": [15, 1], "delay": 1.5}, sensor={"polarity": -1})


@cache
def designed(rig, **gains):
    controller = rtctl.design_controller(rig, "pid", **gains or PI)
    return controller, rtctl.quantise(controller)


@pytest.mark.parametrize("rig", [HEATER, slow(COLD_START)], ids=["cold", "warm"])
def test_the_heater_gives_the_counts_of_loopback(rig):
    controller, integer = designed(rig)
    for options in ({}, {"arithmetic": integer, "on_device": True}):
        result = run_on(Wire(rig), controller, **options, **JOURNEY)
        assert_same_counts(result, rtctl.run(rig, controller, **options | {"on_device": False}, **JOURNEY))
        y, u = result.data["y"], result.data["u"]
        assert result.trip is None and (u.min(), u.max()) == pytest.approx((0, 100))
        assert (y[0], y[699], y[-1]) == pytest.approx((23, 80, 30), abs=0.7)
        assert rtctl.replay(result.data).identical


@posix_only
@pytest.mark.parametrize("rig", [slow(HEATER), COLD_START.replace(sensor={"polarity": -1})], ids=["cold", "warm"])
def test_so_it_does_on_the_c_firmware(rig):
    tool("gcc")
    controller, integer = designed(rig)
    expected = rtctl.run(rig, controller, arithmetic=integer, **JOURNEY)
    assert expected.trip is None
    with rtctl.SimulatorProcess(rig, firmware="host") as device:
        for on_device in (False, True):
            link = {"backend": "serial", "port": device.url, "on_device": on_device}
            assert_same_counts(rtctl.run(rig, controller, arithmetic=integer, **link, **JOURNEY), expected)


@pytest.mark.parametrize("on_device", [False, True])
@pytest.mark.parametrize(("absolute", "reading", "power"), [(True, 23, 0), (False, 51, 40)])
def test_as_hardware_it_starts_with_no_kick_from_where_it_was_left(absolute, reading, power, on_device):
    """A sensor that is not absolute reads its operating point, whatever it counted before."""
    rig = BENCH.replace(sensor={"absolute": absolute}, simulation={"sensor_offset": 0 if absolute else 9})
    (controller, integer), level = designed(BENCH, kp=6, ki=0.5), round(reading / COUNT) * COUNT
    options = {"setpoint": level, "duration": 3, "arithmetic": integer, "on_device": on_device}
    result = run_on(Wire(rig, as_hardware=True), controller, **options)
    assert result.trip is None and rtctl.replay(result.data).identical
    assert result.data["y"] == pytest.approx(level) and result.data["u"] == pytest.approx(power, abs=PERCENT)


@pytest.mark.parametrize("on_device", [False, True])
def test_an_absolute_sensor_may_drift_before_the_start(on_device):
    (controller, integer), wire = designed(BENCH, kp=6, ki=0.5), Wire(BENCH, as_hardware=True)
    make_plant = wire.device._make_plant

    def cooling(period_ns):
        plant = make_plant(period_ns)
        plant.sense = lambda tick: [-round(200 - 40 * wire.time_s) + 3 * (wire.device.state > messages.State.READY)]
        return plant

    wire.device._make_plant = cooling
    result = run_on(wire, controller, setpoint=64, duration=0.3, arithmetic=integer, on_device=on_device)
    (start,) = (event for event in result.data.events if event["kind"] == "start")
    assert result.trip is None and rtctl.replay(result.data).identical
    assert start["origin"]["readings"] == pytest.approx([(200 if on_device else 197) * COUNT])


@pytest.mark.parametrize(("actuator", "off"), [({"min": 4}, 4), ({"off": 50}, 50)])
@pytest.mark.parametrize("cause", [None, "non-finite", "link", "reset", "limit-switch"])
def test_every_end_of_a_run_leaves_the_rig_at_off(actuator, off, cause):
    rig = BENCH.replace(
        actuator=actuator, simulation={"start": 51, "limit_switch": 53 if "switch" in str(cause) else 99}
    )
    wire = Wire(rig, {"link": Faults(cut=5), "reset": Faults(reset=5)}.get(cause, Faults()), as_hardware=True)
    efforts = iter([90.0] * 5 + [math.nan if cause == "non-finite" else 90.0] * 35)
    assert run_on(wire, lambda r, y, last_u: next(efforts), duration=4).trip == cause
    wire.sleep(1.0)
    held = [efforts[0] for _, _, efforts in wire.motor]
    assert (held[0], max(held), held[-1]) == pytest.approx((off, 90, off), abs=0.51 * PERCENT)


@pytest.mark.parametrize(
    ("actuator", "words"),
    [
        ({"off": 50}, r"puts out 0 counts on output 1 after a stop or a reset.* is 12[78] counts"),
        ({"min": -50, "max": 128 * PERCENT}, "counts from 0 to 255, not from -128 to 127"),
    ],
)
def test_a_board_that_cannot_honour_the_rig_is_refused(actuator, words):
    with pytest.raises(DeviceError, match=words):
        Wire(HEATER).backend(rig=HEATER.replace(actuator=actuator)).open()


def test_a_rig_with_no_converters_keeps_its_true_units_too():
    rig = COLD_START.replace(actuator={"bits": None, "min": 4}, sensor={"resolution": None})
    wire, options = Wire(rig), JOURNEY | {"duration": 100}
    controller = rtctl.design_controller(rig, "pid", **PI)
    assert_same_counts(run_on(wire, controller, **options), rtctl.run(rig, controller, **options))
    assert list(wire.motor[-1][2]) == [4]


def test_a_device_of_version_1_serves_every_rig_that_it_can_express():
    converters = {"actuator": {"limit": 100, "bits": 12}, "sensor": {"resolution": 0.01, "limit": 50}}
    rig = transfer_rig(1.0, [0.7], [150, 1], **converters).replace(actuator={"operating_point": 25})
    wire, decoder, kinds = Wire(rig), Decoder(), set()
    wire.device._identity, write = replace(wire.device._identity, version=1), wire.write
    wire.write = lambda data: (kinds.update(frame[0] for frame in decoder.feed(data)), write(data))
    controller, integer = designed(rig)
    options = {"setpoint": 5, "duration": 50, "fast": True, "arithmetic": integer}
    for on_device in (False, True):
        result = run_on(wire, controller, on_device=on_device, **options)
        assert_same_counts(result, rtctl.run(rig, controller, **options))
    assert max(kinds) <= messages.RESEND and np.ptp(result.data["y"]) > 3
    for keys in (
        {"sensor": {"absolute": True}},
        {"sensor": {"operating_point": 1}},
        {"sensor": {"limit": None, "min": -40, "max": 50}},
        {"actuator": {"limit": None, "min": 0, "max": 100}},
        {"actuator": {"off": 25}},
    ):
        with pytest.raises(DeviceError, match=r"version 1 of the protocol.*Build the device's firmware"):
            wire.backend(rig=rig.replace(**keys)).open()
