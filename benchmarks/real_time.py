"""Tick lateness while logging, beside `cyclictest` (Debian's rt-tests) and a plain `time.sleep` loop."""

import re
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import rtctl
from benchmarks.harness import heading, row

ROUNDS, ROUND_S = 5, 4


def rig_and_controller(period_s):
    rig = rtctl.load_rig("ecp210").replace(sample_time=period_s)
    return rig, rtctl.design_controller(rig, lambda_=0.028, order=7 if period_s >= 0.01 else 10)


def rtctl_round(rig, controller, duration_s=ROUND_S, **options):
    """Each tick's lateness, and the share of a core used."""
    with tempfile.TemporaryDirectory() as folder:
        cpu_s, log = time.process_time(), Path(folder, "run.mcap")
        result = rtctl.run(rig, controller, input_step=0.9, duration=duration_s, log=log, keep=False, **options)
        share = (time.process_time() - cpu_s) / duration_s
        assert result.trip is None, result.message
        return rtctl.read_log(log)["late"], share


def sleep_round(period_s):
    start, lateness = time.perf_counter(), []
    for tick in range(1, round(ROUND_S / period_s)):
        time.sleep(max(0.0, start + tick * period_s - time.perf_counter()))
        lateness.append(time.perf_counter() - start - tick * period_s)
    return lateness


def cyclictest_mean_s(period_s):
    command = (
        f"cyclictest --quiet --nsecs --mlockall --priority 80 --interval {period_s * 1e6:.0f} --duration {ROUND_S}"
    )
    return int(re.search(r"Avg:\s*(\d+)", subprocess.check_output(command.split(), text=True))[1]) * 1e-9


def microseconds(seconds):
    return f"{seconds * 1e6:.3g} µs" if abs(seconds) < 1e-3 else f"{seconds * 1e6:.0f} µs"


def main():
    heading()
    for period_s in (0.01, 0.001):
        rate, setup = f"{1 / period_s:.0f} Hz", rig_and_controller(period_s)
        rounds = [(*rtctl_round(*setup), sleep_round(period_s), cyclictest_mean_s(period_s)) for _ in range(ROUNDS)]
        late, shares, slept, means = zip(*rounds, strict=True)
        ours, peer = np.median(np.concatenate(late)), statistics.mean(means)
        peer_text = f"{microseconds(peer)}, mean of `cyclictest`"
        row(f"Median lateness, {rate}", microseconds(ours), peer_text, ours / peer, "≤ 0.1", ours <= 0.1 * peer)
        ours, peer = (np.percentile(np.concatenate(values), 99) for values in (late, slept))
        peer_text = f"{microseconds(peer)}, `time.sleep` loop"
        row(f"99th percentile, {rate}", microseconds(ours), peer_text, ours / peer, "≤ 1", ours <= peer)
        drift = statistics.median(
            np.median(each[-len(each) // 4 :]) - np.median(each[: len(each) // 4]) for each in late
        )
        row(f"Drift, first quarter to last, {rate}", microseconds(drift), target="under 1 µs", met=abs(drift) < 1e-6)
        share, has_target = statistics.median(shares), period_s == 0.01
        row(
            f"CPU, {rate}",
            f"{share:.1%} of a core",
            target="≤ 15 %" * has_target,
            met=share <= 0.15 if has_target else None,
        )


if __name__ == "__main__":
    main()
