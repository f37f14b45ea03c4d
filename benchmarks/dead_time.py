"""What dead time costs: the controller's step, Smith tuning by method A, and a long run on a delayed unstable plant."""

import time

import numpy as np

import rtctl
from benchmarks.harness import heading, interleaved, row

TICKS = 100_000
UNCERTAIN = ("gain", "time_constant", "delay")


def cpu_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def lag_rig(tau, delay, sample_time, **keys):
    return rtctl.Rig({"sample_time": sample_time, "plant": {"num": [1], "den": [tau, 1], "delay": delay}, **keys})


def step_timer(controller):
    measurements = np.random.default_rng(0).normal(0, 0.01, TICKS).tolist()

    def work():
        stepper = controller.stepper()
        output, update = stepper.output, stepper.update
        for y in measurements:
            (u,) = output((0.1,), (y,))
            update((10.0 if u > 10 else -10.0 if u < -10 else u,))

    return lambda: cpu_seconds(work) / TICKS


def compare_steps(label, method, tau, target):
    """One plant, sampled so that its delay is 10 ticks or 1000."""
    timers = {
        ticks: step_timer(rtctl.design_controller(lag_rig(tau, 1.0, 1 / ticks), method, lambda_=2.0, shaping=False))
        for ticks in (1000, 10)
    }
    long, short = interleaved(timers, rounds=9).values()
    met = abs(long / short - 1) <= 0.2 if target else None
    measure = f"`{method}` step, {label}, 1000 ticks of delay"
    row(measure, f"{long * 1e6:.2f} µs", f"{short * 1e6:.2f} µs with 10 ticks", long / short, target, met)


def main():
    heading()
    for method in ("smith", "balanced", "h2"):
        compare_steps("stable plant", method, 15.0, "within 20 %")
    compare_steps("unstable plant", "balanced", -15.0, "")

    for width in (0.1, 0.5):
        rig = lag_rig(1.0, 1.0, 0.01, uncertainty=dict.fromkeys(UNCERTAIN, width))
        tune = {"A": lambda rig=rig: cpu_seconds(lambda: rtctl.continuous_design(rig, "smith", tune="A"))}
        taken = interleaved(tune)["A"]
        row(f"Method A's λ, all uncertain by {width:.0%}", f"{taken:.3f} s", target="under 0.2 s", met=taken < 0.2)

    rig = rtctl.load_rig("unstable-delay")
    controller = rtctl.design_controller(rig, "balanced")
    result = rtctl.run(rig, controller, duration=1e6 * rig.sample_time, setpoint=1, input_step=0.5, fast=True)
    late = float(np.abs(result.data["y"][-100_000:] - 1).max())
    met = result.ticks == 1_000_000 and late < 0.01
    row("Largest error at the end of a million ticks, `unstable-delay`", f"{late:.2g}", target="bounded", met=met)


if __name__ == "__main__":
    main()
