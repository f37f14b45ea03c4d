"""Tick lateness at 1 kHz with the scope absent, open and busy. It needs Xvfb and xdotool."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import rtctl
from benchmarks.harness import heading, row
from benchmarks.real_time import microseconds, rig_and_controller
from tests.virtual_screen import virtual_screen

ROUNDS, ROUND_S = 5, 5
# Drags the tuning slider to and fro without pause, so that the scope designs all the time as well as drawing.
DRAG = (
    "while :; do xdotool mousemove 1045 543 mousedown 1 mousemove 960 543 sleep 0.02 mousemove 1045 543 mouseup 1; done"
)


def lateness(setup, *, scope, busy=False):
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "run.mcap")
        hand = subprocess.Popen(["sh", "-c", DRAG]) if busy else None
        try:
            result = rtctl.run(*setup, input_step=0.9, duration=ROUND_S, log=log, keep=False, scope=scope)
        finally:
            if hand:
                hand.terminate()
                hand.wait()
        assert result.trip is None, result.message
        return rtctl.read_log(log)["late"]


def main():
    setup, cases = rig_and_controller(0.001), {"absent": (False, False), "open": (True, False), "busy": (True, True)}
    results = {name: [] for name in cases}
    with virtual_screen() as environment:
        os.environ.update(environment)
        for _ in range(ROUNDS):
            for name, (scope, busy) in cases.items():
                results[name].append(lateness(setup, scope=scope, busy=busy))
    heading()
    absent = np.median(np.concatenate(results["absent"]))
    for name, rounds in results.items():
        medians, late = [np.median(each) for each in rounds], np.concatenate(rounds)
        text = f"{microseconds(np.median(late))} (rounds {min(medians) * 1e6:.2g} to {max(medians) * 1e6:.2g})"
        text += f", 99 % {microseconds(np.percentile(late, 99))}"
        if name == "absent":
            row("Median lateness, scope absent", text)
        else:
            near = abs(np.median(late) - absent) < 1e-6
            row(f"Median lateness, scope {name}", text, "scope absent", np.median(late) / absent, "within 1 µs", near)


if __name__ == "__main__":
    main()
