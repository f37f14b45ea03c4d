"""How long a card without a watchdog stays on after its run is stopped, killed or frozen. POSIX, on the fake driver."""

import signal
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks import harness
from tests.fake_daq.install import plugged_in, wired_rig
from tests.support import RTCTL, wait_until

BOUNDS_S = {"SIGINT": 0.03, "SIGTERM": 0.03, "SIGKILL": 0.1, "SIGSTOP": 0.6}
ROUNDS = 5


def seconds_to_zero(name):
    rig = wired_rig(nidaq={"guardian": None}, supervisor={"max_gap": 0.25})
    arguments = ["run", "rig.toml", "--backend", "nidaq", "--input-step", "0.9", "--duration", "60", "--yes"]
    with tempfile.TemporaryDirectory() as folder, plugged_in(rig, "USB-6212", processes=True, wall_clock=True) as card:
        rig.save(Path(folder) / "rig.toml")
        with subprocess.Popen([*RTCTL, *arguments], cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
            try:
                wait_until(lambda: any(card.motor()))
                time.sleep(0.2)
                sent_s = time.perf_counter()
                run.send_signal(getattr(signal, name))
                run.communicate(timeout=30)
            finally:
                run.kill()
        assert card.motor() == [0.0] and card.metal.history[-1][0] > sent_s
        return card.metal.history[-1][0] - sent_s


def main():
    harness.heading()
    for name, bound_s in BOUNDS_S.items():
        times_s = [seconds_to_zero(name) for _ in range(ROUNDS)]
        figure = f"{1000 * statistics.median(times_s):.0f} ms, at worst {1000 * max(times_s):.0f} ms"
        harness.row(f"From {name} to zero output", figure, target=f"{1000 * bound_s:g} ms", met=max(times_s) <= bound_s)


if __name__ == "__main__":
    main()
