"""Ten minutes (or the seconds given) at 1 kHz over the serial simulator: memory, drift, missed ticks and replay."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import rtctl
from benchmarks.harness import heading, row
from benchmarks.real_time import microseconds, rig_and_controller


def memory_of(run):
    """With the log's process and the simulator's."""
    try:
        return sum(process.memory_info().rss for process in (run, *run.children()))
    except psutil.NoSuchProcess:
        return 0


def main(duration_s):
    rig, controller = rig_and_controller(0.001)
    with tempfile.TemporaryDirectory() as folder:
        # The device's watchdog must outlast this machine's stalls, which are counted below.
        rig.replace(serial={"watchdog": 0.25}).save(Path(folder, "rig.toml"))
        controller.save(Path(folder, "c.json"))
        arguments = f"run rig.toml c.json --backend serial --duration {duration_s} -o run.mcap".split()
        signal = ["--signal", "setpoint:sine:amplitude=0.5,frequency=2"]
        run = psutil.Popen([sys.executable, "-m", "rtctl", *arguments, *signal], cwd=folder, stdout=subprocess.DEVNULL)
        memory_mib = []
        while run.poll() is None:
            memory_mib.append(memory_of(run) / 2**20)
            time.sleep(1)
        log = rtctl.read_log(Path(folder, "run.mcap"))
    early, late = memory_mib[max(5, len(memory_mib) // 10)], memory_mib[-4]
    tenth, missed = len(log) // 10, np.flatnonzero(log["missed"])
    drift = np.median(log["late"][-tenth:]) - np.median(log["late"][:tenth])
    longest = max(map(len, np.split(missed, np.flatnonzero(np.diff(missed) > 1) + 1)))
    identical = rtctl.replay(log).identical
    heading()
    row("Ticks run", f"{len(log):,}", target=f"{duration_s * 1000:,}", met=run.returncode == 0)
    row("Missed ticks", f"{len(missed)}, at most {longest} in a row")
    row(
        "Memory at the end",
        f"{late:.1f} MiB",
        f"{early:.1f} MiB, after a tenth",
        late / early,
        "≤ 1.1",
        late <= 1.1 * early,
    )
    row("Drift, first tenth to last", microseconds(drift), target="under 1 µs", met=abs(drift) < 1e-6)
    row("Replay", "identical" if identical else "differs", target="identical", met=identical)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 600)
