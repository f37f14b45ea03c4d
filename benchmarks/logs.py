"""Our logs beside those of the first release, which is taken from this checkout's history. It takes about 8 minutes."""

import contextlib
import io
import json
import math
import os
import random
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import rtctl
from benchmarks.harness import heading, row, spread
from rtctl.errors import InputError
from rtctl.logs.reader import LogReader
from rtctl.logs.spool import Spool
from rtctl.logs.writer import LogWriter, create_log_file

RELEASE = "7f60550"
ROOT = Path(__file__).parents[1]
ROUNDS, FLIPS, TICKS, PACED_S = 3, 500, 1_000_000, 5
RIG = """
sample_time = 0.001
plant = {masses = [1.85, 1.35], springs = [800, 800, 450], dampers = [0, 9], motor_gain = 3.5, controlled = 2}
actuator = {limit = 10, bits = 16}
sensor = {unit = "cm", resolution = 0.00044130626654898, limit = 3}
simulation = {noise = 0.001}
"""
RUN = ["-m", "rtctl", "run", "rig.toml", "c.json", "--setpoint", "0.3", "--seed", "1", "--overwrite", "--json"]
RUN += ["--signal", "input:sine:amplitude=0.5,frequency=3"]
# ru_maxrss would count the parent's memory too.
MEASURE = """
import json, re, sys, time, rtctl
replay = rtctl.replay
start_s = time.process_time()
found = replay(sys.argv[1])
cpu_s = time.process_time() - start_s
assert not found.notes and found.identical
print(json.dumps([cpu_s, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024]))
"""


def start(code, *arguments):
    environment = os.environ | {"PYTHONPATH": str(code)}
    return subprocess.Popen([sys.executable, *arguments], env=environment, stdout=subprocess.PIPE)


def python(code, *arguments):
    process = start(code, *arguments)
    printed = process.communicate()[0]
    assert process.returncode == 0, printed
    return printed


def compare(measure, ours, theirs, unit, target="", meets=None):
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    verdict = "" if meets is None else "yes" if meets(statistics.median(ratios)) else "**no**"
    print(f"| {measure} | {spread(ours, unit)} | {spread(theirs, unit)} | {spread(ratios)} | {target} | {verdict} |")


def bytes_a_tick(code):
    ticks = json.loads(python(code, *RUN, "--duration", str(PACED_S), "-o", "paced.mcap"))["ticks"]
    return Path("paced.mcap").stat().st_size / ticks


def size(release):
    theirs, ours = zip(*((bytes_a_tick(release), bytes_a_tick(ROOT)) for _ in range(ROUNDS)), strict=True)
    compare("Size of a tick at 1 kHz", ours, theirs, " B", "≤ 1/3", lambda ratio: ratio <= 1 / 3)


def copy_as_paced(log, ticks, path):
    """In the chunks of a run at 1 kHz, which are smaller than an export's."""
    writer = LogWriter(Spool(create_log_file(path, overwrite=True)), log.rig, {"law": log.header["law"]})
    for start in range(0, ticks, 100):
        writer.add_rows(log.rows[start : start + 100])
        writer.flush()
    writer.add_event(**log.ending | {"tick": ticks})
    writer.close()


def replaying(release):
    log = rtctl.read_log("old.mcap")
    copy_as_paced(log, TICKS, "new.mcap")
    copy_as_paced(log, TICKS // 10, "short.mcap")
    jobs = [(release, "old.mcap"), (ROOT, "new.mcap"), (ROOT, "short.mcap")]
    rounds = [[json.loads(python(code, "-c", MEASURE, path)) for code, path in jobs] for _ in range(ROUNDS)]
    theirs, ours, short = ([*zip(*job, strict=True)] for job in zip(*rounds, strict=True))
    compare("Reading and replaying a million ticks", ours[0], theirs[0], " s", "≤ 0.5", lambda ratio: ratio <= 0.5)
    compare("Its peak memory", ours[1], theirs[1], " MiB")
    compare("The same, beside our 100,000 ticks", ours[1], short[1], " MiB", "≤ 1.1", lambda ratio: ratio <= 1.1)


def ages_s():
    """Watches a run's log, and keeps it as it stands after 1 s, which is what a kill would leave."""
    path = Path("growing.mcap")
    path.unlink(missing_ok=True)
    process, reader = start(ROOT, *RUN, "--duration", str(PACED_S), "-o", path), LogReader(path)
    ticks, start_s, looks = 0, math.inf, []
    while ticks < PACED_S * 1000 and process.poll() is None:
        time.sleep(0.005)
        if path.exists() and path.stat().st_size:
            now_s = time.monotonic()
            ticks += len(reader.read_more())
            if ticks:  # no tick is stored before its time, which bounds the run's start
                start_s = min(start_s, time.monotonic() - (ticks - 1) / 1000)
                looks.append((now_s, ticks))
            if 0 < ticks <= 1000:
                Path("killed.mcap").write_bytes(path.read_bytes())
    process.communicate()
    log = rtctl.read_log(path)
    began_s = start_s + log["t"] + log["late"]  # a tick that has not begun cannot be lost
    return [now_s - began_s[ticks] for now_s, ticks in looks if ticks < len(log)]


def unnoticed_flips(path):
    data, whole, unnoticed = Path(path).read_bytes(), rtctl.read_log(path), 0
    for bit in random.Random(0).sample(range(8 * len(data)), FLIPS):
        changed = bytearray(data)
        changed[bit // 8] ^= 1 << bit % 8
        Path("flipped.mcap").write_bytes(changed)
        try:
            log = rtctl.read_log("flipped.mcap")
        except InputError:
            continue
        is_right = log.rows.tobytes() == whole.rows[: len(log)].tobytes() and log.header == whole.header
        is_whole = (len(log), log.events, log.names) == (len(whole), whole.events, whole.names)
        unnoticed += not (is_right and (is_whole or log.damage))
    return unnoticed


def safety():
    oldest_s = [max(ages_s()) for _ in range(ROUNDS)]
    row("Most that a kill would lose", spread(oldest_s, " s"), target="≤ 0.2 s", met=max(oldest_s) <= 0.2)
    python(ROOT, *RUN, "--duration", "1", "-o", "finished.mcap")
    for name in ("finished", "killed"):
        count = unnoticed_flips(f"{name}.mcap")
        row(f"Flipped bits that change a {name} log unnoticed", f"{count} of {FLIPS}", target="0", met=count == 0)


def main():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        release = Path(folder, "release")
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE]))) as tar:
            tar.extractall(release, filter="data")
        Path("rig.toml").write_text(RIG)
        python(
            release, "-m", "rtctl", "design", "rig.toml", "--method", "diophantine", "--pole", "0.97", "-o", "c.json"
        )
        heading()
        size(release)
        safety()
        python(release, *RUN, "--fast", "--duration", str(TICKS / 1000), "-o", "old.mcap")
        replaying(release)


if __name__ == "__main__":
    main()
