"""How often a design with no options is usable, on seeded random plants of the kinds that a teaching lab has.

    python -m benchmarks.defaults [--method auto] [--seeds 1000 1200] [--shipped]

Usable means Ms ≤ 2.5, effort from sensor counts ≤ 5 % of half the effort's range, no trip, and a step of a sixth of the
travel that settles to 2 % in reasonable time. That time comes from the plant alone: see `reasonable_time`.
"""

import argparse
import math
import statistics
import time
from typing import NamedTuple

import numpy as np

import rtctl
from benchmarks.harness import heading, row
from rtctl.analysis.summary import summarise
from rtctl.design.synthesis.room import effort_size
from rtctl.lti.kernel import simulate
from rtctl.rig.rig import shipped_rigs

MAX_MS, MAX_NOISE_SHARE, BAND = 2.5, 0.05, 0.02
KINDS = ("lags", "dead time", "servo", "cart", "chain")


def ordinary_rig(seed):
    """The kinds take turns. Each has a 10 V drive of 12 bits, and a sensor with real counts and a limit."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def between(low, high):
        return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")

    def lags(*time_constants):
        return (np.poly([-1 / each for each in time_constants]) * math.prod(time_constants)).tolist()

    if kind in ("lags", "dead time"):
        tau, gain = between(0.1, 100), between(0.2, 20)
        others = [tau * between(0.1, 1) for _ in range(rng.integers(3 if kind == "lags" else 2))]
        if kind == "lags":
            plant = {"num": [gain], "den": lags(tau, *others, tau * between(0.0005, 0.03))}
        else:
            plant = {"num": [gain], "den": lags(tau, *others), "delay": tau * between(0.05, 3)}
        sample_time, travel = tau / between(15, 300), 10 * gain * between(0.5, 1.5)
        sensor = {"limit": travel, "resolution": travel / 2 ** int(rng.integers(10, 15))}
    elif kind == "servo":
        tau, speed = between(0.02, 1), between(2, 50)
        winding = [tau * between(0.003, 0.1)] if rng.random() < 0.5 else []
        plant, sample_time = {"num": [speed], "den": [*lags(tau, *winding), 0]}, between(0.001, min(0.02, tau / 4))
        sensor = {"limit": between(3, 30), "resolution": 2 * math.pi / 2 ** int(rng.integers(11, 14)), "unit": "rad"}
    else:
        count = 1 if kind == "cart" else int(rng.integers(2, 4))
        walls = [between(150, 900) * int(rng.random() < (0.3 if kind == "cart" else 0.6)) for _ in range(2)]
        plant = {
            "masses": [between(0.5, 3) for _ in range(count)],
            "springs": [walls[0], *(between(150, 900) for _ in range(count - 1)), walls[1]],
            "dampers": [between(0.5, 10) for _ in range(count)],
            "motor_gain": between(2, 8),
            "controlled": count if rng.random() < 0.7 else 1,
        }
        sample_time, sensor = between(0.002, 0.012), {"limit": 3.0, "resolution": between(0.0003, 0.002), "unit": "cm"}
    keys = {"sample_time": sample_time, "plant": plant, "actuator": {"limit": 10.0, "bits": 12}, "sensor": sensor}
    return rtctl.Rig(keys, f"{kind} {seed}")


def usual_step(rig):
    """Of the first controlled output: a sixth of the way to its farther limit, or 1 if it has none."""
    sensor = rig.controlled[0]
    rest, reach = rig.operating_point.readings[sensor], rig.sensor_reach[sensor]
    if math.isinf(reach):
        return 1.0
    return reach / 6 if rig.sensor_max[sensor] - rest >= rest - rig.sensor_min[sensor] else -reach / 6


def reasonable_time(rig):
    """15 times what the plant takes with no controller to cover 63 % of the step, and at least 60 ticks.

    It is pushed with the effort that holds the step, or with a tenth of the limit if that is more. For a lag, this is
    15 times its time constant and dead time.
    """
    step = abs(usual_step(rig))
    holding = step * np.linalg.pinv(rig.static_gain()[list(rig.controlled)])[:, 0]
    tenth = effort_size(rig) / 10 if math.isfinite(effort_size(rig)) else 0.0
    push = holding * max(1, tenth / np.abs(holding).max())
    for ticks in (2**8, 2**12, 2**16):
        if (covered := np.abs(simulate(rig.sampled(), np.tile(push, (ticks, 1)))[:, 0]) >= 0.63 * step).any():
            break
    return max(15 * int(covered.argmax()), 60) * rig.sample_time


class Verdict(NamedTuple):
    faults: list  # empty if the design is usable
    advice: tuple = ()  # what the design itself said
    ms: float = math.inf
    settling_share: float = math.inf  # of the reasonable time
    design_s: float = 0.0


def judge(rig, method=None, **options):
    """Designs, analyses, and runs the step with counts, limits and the supervisor."""
    start = time.process_time()
    try:
        controller = rtctl.design_controller(rig, *([method] if method else []), **options)
    except rtctl.RtctlError as error:
        return Verdict(["refused"], (str(error),))
    design_s = time.process_time() - start
    summary, step, allowed = summarise(rig, controller), usual_step(rig), reasonable_time(rig)
    rest = rig.controlled_point.readings
    setpoint = [rest[0] + step, *rest[1:]]
    try:
        result = rtctl.run(rig, controller, setpoint=setpoint, duration=1.5 * allowed, fast=True)
    except rtctl.RtctlError as error:  # as when holding the step would take another mass past its limit
        return Verdict(["step refused"], (str(error),))
    outputs = np.reshape(result.data.signal("y"), (result.ticks, -1))
    band = max(BAND * abs(step), 2 * rig.resolutions[rig.controlled[0]] if rig.resolutions else 0.0)
    settling = (np.flatnonzero(np.abs(outputs[:, 0] - setpoint[0]) > band).max(initial=0) + 1) * rig.sample_time
    noise_share = (summary.effort_noise_rms or 0.0) / effort_size(rig)
    faults = {
        f"Ms {summary.ms:.3g}": not summary.ms <= MAX_MS,
        f"noise {noise_share:.1%}": noise_share > MAX_NOISE_SHARE,
        f"trip {result.trip}": bool(result.trip),
        f"not settled in {allowed:.3g} {rig.time_unit}": settling > allowed,
    }
    found = [fault for fault, is_found in faults.items() if is_found]
    return Verdict(found, controller.warnings, summary.ms, settling / allowed, design_s)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method")
    parser.add_argument("--seeds", nargs=2, type=int, default=(1000, 1200), metavar=("FIRST", "END"))
    parser.add_argument("--shipped", action="store_true", help="the shipped rigs")
    arguments = parser.parse_args()
    rigs = map(rtctl.load_rig, shipped_rigs()) if arguments.shipped else map(ordinary_rig, range(*arguments.seeds))
    verdicts = []
    for rig in rigs:
        verdicts.append(verdict := judge(rig, arguments.method))
        if verdict.faults:
            print(f"{rig.name}: {', '.join(verdict.faults)}. {' '.join(verdict.advice) or 'No advice.'}", flush=True)
    failed = [verdict for verdict in verdicts if verdict.faults]
    usable, advised = len(verdicts) - len(failed), sum(bool(verdict.advice) for verdict in failed)
    target = 100 if arguments.shipped else 98 if arguments.method == "auto" else 92
    heading()
    row("Usable", f"{usable} of {len(verdicts)}", target=f"{target} %", met=100 * usable >= target * len(verdicts))
    row("Of the rest, with advice", f"{advised} of {len(failed)}", target="all", met=advised == len(failed))
    row("Median Ms", f"{statistics.median(v.ms for v in verdicts):.2f}")
    row("Median settling, of the time allowed", f"{statistics.median(v.settling_share for v in verdicts):.0%}")
    seconds = [verdict.design_s for verdict in verdicts]
    row("CPU time of a design: median, longest", f"{statistics.median(seconds):.2f} s, {max(seconds):.2f} s")


if __name__ == "__main__":
    main()
