"""The Arduino sketches in simavr: python -m benchmarks.arduino [paper] [link] [edges] [memory] [heater] [boot]

Time is emulated, so every figure repeats exactly, whatever this computer is doing.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import rtctl
from firmware_bridge.link import Link
from rtctl.fixed_point.quantise import quantise
from tests.arduino.emulator import MEGA_BOOTLOADER, Board, Builder

ECP210 = rtctl.load_rig("ecp210").replace(sensor={"polarity": 1})
TARGETS = (("uno", None), ("mega", None), ("generic", "mega"))


def loops():
    controller = rtctl.design_controller(ECP210, "diophantine", pole=0.7)
    return controller, {"PC": {}, "device": {"on_device": True, "arithmetic": quantise(controller, ECP210)}}


def paper(builder):
    (controller, places), step = loops(), {"input_step": 0.9, "duration": 3.0}
    loopback = rtctl.run(ECP210, controller, fast=True, **step).error.ise
    for board, on in TARGETS:
        build = builder.build(ECP210, board, on)
        for place, options in places.items():
            emulated = Board(build)
            result = emulated.run(controller, **step, **options)
            print(
                f"{board}, loop on the {place}: ISE {result.error.ise / loopback:.4f} of loopback's, "
                f"trip {result.trip}, stack {emulated.stack_bytes()} B"
            )
        print(f"{board}: {build.flash_bytes} B of flash, {build.static_bytes} B of variables")


def link(builder):
    for baud_rate in (115_200, 500_000, 1_000_000):
        backend = Board(builder.build(ECP210.replace(serial={"baud_rate": baud_rate}), "uno")).backend()
        backend.open()
        print(f"round trip {1e3 * np.median(backend.round_trips_s(20)):.2f} ms at {baud_rate} baud")


def edges(builder):
    """The highest total rate, to 6 %, at which a run of 30 ticks neither trips nor misses a tick."""
    controller, places = loops()
    unsupervised = {"saturation_time": 10.0, "check_encoders": False}
    rig = ECP210.replace(uncertainty=None, sensor={"limit": 1e4, "speed_limit": None}, supervisor=unsupervised)
    one_port = {"encoder_a": ["A0", "A2"], "encoder_b": ["A1", "A3"]}
    for name, board, on, keys, shares in (
        ("uno, one encoder turning", "uno", None, {}, (1, 0)),
        ("uno, both on one port", "uno", None, {"arduino": one_port}, (0.48, 0.52)),
        ("mega, both", "mega", None, {}, (0.48, 0.52)),
        ("generic on a mega, both", "generic", "mega", {}, (0.48, 0.52)),
    ):
        build = builder.build(rig.replace(**keys), board, on)
        for place, options in places.items():
            counted, lost, why = 20_000, 100_000, None
            while lost > 1.06 * counted:
                rate = (counted * lost) ** 0.5
                emulated = Board(build)
                emulated.speeds_once_enabled = np.multiply(shares, rate)
                result = emulated.run(controller if options else None, duration=0.3, **options)
                if result.trip or result.missed:
                    lost, why = rate, result.trip or "missed ticks"
                else:
                    counted = rate
            print(f"{name}, loop on the {place}: {counted:,.0f} edges a second, then {why}", flush=True)


def memory(builder):
    """What rigs of each shape really leave free, against what `rtctl firmware` promises."""
    many = {"sensor": {"limit": [9.0] * 7, "resolution": 0.1}, "actuator": {"min": 0, "max": [1, 1], "bits": 8}}
    crowded = rtctl.Rig({"sample_time": 0.1, "name": "a name as long as any", **many})
    crowded = crowded.replace(arduino={"sensors": ["encoder"] * 3 + ["analog"] * 4, "limit_switches": []})
    names = ("ecp210-three-mass", "tclab", "qube-servo", "ball-and-beam", "quadruple-tank", "column", "laughlin")
    for rig in (crowded, *map(rtctl.load_rig, names)):
        for board, on in TARGETS:
            build = builder.build(rig, board, on)
            chip = "Uno or Mega" if on else next(iter(build.sketch.memory))
            free = (2048 if on else len(build.model.ram)) - build.static_bytes
            print(f"{rig.name}, {board}: {free} B free, {build.sketch.memory[chip].stack_bytes} promised", flush=True)


def heater(builder):
    rig, step = rtctl.load_rig("tclab"), {"setpoint": 30.0, "duration": 120.0}
    controller = rtctl.design_controller(rig, "pid", kp=8, ki=0.06)
    result, loopback = (
        Board(builder.build(rig, "uno")).run(controller, **step),
        rtctl.run(rig, controller, fast=True, **step),
    )
    ratio, gap = result.error.ise / loopback.error.ise, np.abs(result.data["y"] - loopback.data["y"]).max()
    print(f"tclab: ISE {ratio:.4f} of loopback's, within {gap:.2f} degC of it, trip {result.trip}")


def boot(builder, board="mega", bootloader=MEGA_BOOTLOADER):
    """How long the real bootloader stays in silence, and when it is greeted at once."""
    build = builder.build(ECP210, board)
    silent, greeted = (Board(build, bootloader=bootloader) for _ in range(2))
    while not silent.has_started():
        silent.sleep(0.01)
    print(f"{board}: the sketch starts after {silent.now():.2f} s of silence", flush=True)
    greeted.sleep(0.01)
    Link(greeted, greeted.now).greet()
    print(f"{board}: greeted at once, it answers after {greeted.now():.2f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paper, link, edges, memory, heater, boot)}
    with tempfile.TemporaryDirectory() as folder:
        builder = Builder(Path(folder))
        for name in sys.argv[1:] or parts:
            parts[name](builder)
