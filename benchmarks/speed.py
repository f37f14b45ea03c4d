"""The controller's step, start-up and memory, beside python-control. real_time.py times the unpaced loop with this."""

import subprocess
import sys
import tempfile
from pathlib import Path

import control
import numpy as np

import rtctl
from benchmarks.harness import heading, interleaved, row, seconds


def step_times(controller):
    system = controller.system
    peer = control.ss(system.a, system.b, system.c, system.d, controller.sample_time)
    stepper, measurements = controller.stepper(), np.random.default_rng(0).normal(0, 0.01, 20_000).tolist()

    def ours():
        output, update = stepper.output, stepper.update
        for y in measurements:
            (u,) = output((0.1,), (y,))
            update((10.0 if u > 10 else -10.0 if u < -10 else u,))

    def theirs():
        state, inputs = np.zeros(peer.nstates), np.array([0.1, 0.0, 0.0])
        for y in measurements:
            inputs[1] = y
            u = peer.output(0, state, inputs)[0]
            inputs[2] = 10.0 if u > 10 else -10.0 if u < -10 else u
            state = peer.dynamics(0, state, inputs)

    return interleaved({work: lambda work=work: seconds(work) / len(measurements) for work in (ours, theirs)}).values()


def python_control_loop(rig, controller):
    """The same plant, converters and anti-windup, but no supervisor."""
    period, plant, runnable = rig.sample_time, rig.sampled(), controller.system
    (count,), (step,) = rig.resolutions[-1:], rig.dac_steps

    def convert(t, x, u, parameters):
        total = min(max(u[0] + u[1], -10), 10)
        return round(total / step) * step, total - u[1]

    parts = [
        control.ss(plant.a, plant.b, plant.c, plant.d, period, inputs="v", outputs="position"),
        control.nlsys(None, lambda t, x, u, _: round(u[0] / count) * count, inputs="position", outputs="y", dt=period),
        control.ss(runnable.a, runnable.b, runnable.c, runnable.d, period, inputs=["r", "y", "applied"], outputs="u"),
        control.nlsys(None, convert, inputs=["u", "d"], outputs=["v", "applied"], dt=period),
    ]
    return control.interconnect(parts, inputs=["r", "d"], outputs=["y", "applied"])


def tick_timer():
    """A function that times one round: a tick of `run --fast`, with its setting up, and one of python-control."""
    rig = rtctl.load_rig("ecp210")
    controller = rtctl.design_controller(rig, pole=0.7)
    loop, peer_ticks, our_ticks = python_control_loop(rig, controller), 1500, 150_000
    times, inputs, ise = np.arange(peer_ticks) * rig.sample_time, np.tile([[0], [0.9]], peer_ticks), {}

    def ours():
        ise["ours"] = rtctl.run(rig, controller, input_step=0.9, duration=our_ticks / 100, fast=True, keep=False).ise

    def theirs():
        ise["theirs"] = np.sum(control.input_output_response(loop, times, inputs).outputs[0] ** 2) * rig.sample_time

    def one_round(turns=2):
        ours_s, theirs_s = np.mean([(seconds(ours), seconds(theirs)) for _ in range(turns)], axis=0)
        assert abs(ise["ours"] / ise["theirs"] - 1) < 1e-3, "the two loops differ"
        return ours_s / our_ticks, theirs_s / peer_ticks

    return one_round


def start_times():
    def timed(*arguments):
        return lambda: seconds(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True))

    return interleaved({1: timed("-m", "rtctl", "--help"), 2: timed("-c", "import control")}).values()


def peak_memory_mib(controller, duration):
    program = (
        "import resource, sys\nfrom rtctl.cli.main import main\n"
        "try: main(sys.argv[1:])\nfinally: print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    with tempfile.TemporaryDirectory() as folder:
        controller.save(Path(folder, "c.json"))
        arguments = f"run ecp210 c.json --fast --input-step 0.9 --duration {duration} -o run.mcap".split()
        # Through a shell that forks, since a direct child would inherit this process's own peak.
        command = ["sh", "-c", '"$@"; exit', "sh", sys.executable, "-c", program, *arguments]
        return int(subprocess.check_output(command, cwd=folder).split()[-1]) / 1024


def main():
    rig = rtctl.load_rig("ecp210")
    controller = rtctl.design_controller(rig, pole=0.7)
    heading()
    ours, peer = step_times(controller)
    peer_text = f"{peer * 1e6:.1f} µs, `output` and `dynamics`"
    row("Controller step, with anti-windup", f"{ours * 1e6:.2f} µs", peer_text, peer / ours, "≥ 10", peer >= 10 * ours)
    ours, peer = start_times()
    row("`rtctl --help`", f"{ours:.2f} s", f"{peer:.2f} s, `import control`", ours / peer, "≤ 0.3", ours <= 0.3 * peer)
    long, short = peak_memory_mib(controller, 10_000), peak_memory_mib(controller, 1000)
    row(
        "Memory, 1,000,000 logged ticks",
        f"{long:.0f} MiB",
        f"{short:.0f} MiB, 100,000",
        long / short,
        "≤ 1.1",
        long <= 1.1 * short,
    )


if __name__ == "__main__":
    main()
