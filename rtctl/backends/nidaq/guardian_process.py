"""Switches the outputs off when the run that started this is killed or frozen: a card holds its last voltage.

It is run as a script and imports nothing of rtctl, so that it is small and starts quickly. The run's orders come as a
line of JSON on standard input, whose end is the run's death. Its state and heartbeat are two bytes of a mapped file.
"""

import contextlib
import ctypes
import json
import mmap
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

STATE, BEAT = 0, 1  # places in the mapped file
IDLE, ARMED, RELEASED, CLOSING = 0, 1, 2, 3
READY = b"ready"
_POLL_S = 0.005
_LONGEST_POLL_S = 0.05  # a longer one means that the whole PC stood still, which the run will notice by itself
_PATIENCE_S = 10.0  # for the driver to free a dead run's channels
_WARN_AFTER_S = 1.0
_CLOSING_TIMEOUT_S = 5.0  # by then the run has told its user and closed its log, whatever the driver does


def _wait_for_trouble(shared: mmap.mmap, timeout_s: float) -> str | None:
    ended = threading.Event()

    def await_end() -> None:
        os.read(0, 1)
        ended.set()

    threading.Thread(target=await_end, daemon=True).start()
    beat, silence_s, before_s = shared[BEAT], 0.0, time.perf_counter()
    while not ended.wait(_POLL_S) and shared[STATE] != RELEASED:
        now_s = time.perf_counter()
        is_silent = shared[STATE] in (ARMED, CLOSING) and shared[BEAT] == beat
        silence_s = silence_s + min(now_s - before_s, _LONGEST_POLL_S) if is_silent else 0.0
        beat, before_s = shared[BEAT], now_s
        if silence_s > max(timeout_s, _CLOSING_TIMEOUT_S if shared[STATE] == CLOSING else 0.0):
            return "froze"
    return "ended" if shared[STATE] in (ARMED, CLOSING) else None


def _make_safe(daq: Any, orders: dict[str, Any], is_safe: threading.Event) -> None:
    def disable() -> None:
        with daq.Task() as task:
            task.do_channels.add_do_chan(orders["enable"])
            task.start()
            writer = daq.stream_writers.DigitalSingleChannelWriter(task.out_stream)
            writer.write_one_sample_one_line(orders["disabled_level"], 1.0)

    def switch_off(channel: str, lowest_volts: float, highest_volts: float, off_volts: float) -> None:
        with daq.Task() as task:
            task.ao_channels.add_ao_voltage_chan(channel, min_val=lowest_volts, max_val=highest_volts)
            task.start()
            daq.stream_writers.AnalogSingleChannelWriter(task.out_stream).write_one_sample(off_volts, 1.0)

    def succeeds(action: Callable[..., None], *arguments: object) -> bool:
        with contextlib.suppress(daq.errors.Error):
            action(*arguments)
            return True
        return False

    live, enabled, deadline_s = orders["outputs"], bool(orders["enable"]), time.perf_counter() + _PATIENCE_S
    while live and time.perf_counter() < deadline_s:
        enabled = enabled and not succeeds(disable)
        if live := [output for output in live if not succeeds(switch_off, *output)]:
            time.sleep(_POLL_S)
    if not live:
        is_safe.set()
    if enabled:
        succeeds(disable)  # this fails if the card's watchdog has already switched the line off


def _tell(message: str) -> None:
    """On Windows this process has a hidden console, and the run's may be gone, so it opens a message box too."""
    if sys.platform == "win32":
        warning_on_top = 0x30 | 0x1000 | 0x10000  # MB_ICONWARNING, MB_SYSTEMMODAL and MB_SETFOREGROUND
        box = ctypes.WinDLL("user32").MessageBoxW
        threading.Thread(target=box, args=(None, message, "rtctl", warning_on_top)).start()
    with contextlib.suppress(OSError):
        os.write(2, f"{message}\n".encode())


def _rescue(daq: Any, orders: dict[str, Any], trouble: str) -> None:
    """The driver is called in a thread, since on a dead card it may never return."""
    is_safe = threading.Event()
    attempts = threading.Thread(target=_make_safe, args=(daq, orders, is_safe), daemon=True)
    attempts.start()
    what = f"rtctl guardian: the run {trouble} with the output on."
    attempts.join(_WARN_AFTER_S)
    if not is_safe.is_set():
        _tell(f"{what} CUT THE POWER: the card is silent.")
        attempts.join(_PATIENCE_S)
    if is_safe.is_set():
        _tell(f"{what} The output is {'off' if any(off_volts for *_, off_volts in orders['outputs']) else 'at zero'}.")
    with contextlib.suppress(OSError):
        os.close(2)  # whoever reads it need not wait for a message box


def main() -> None:
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK", "SIGTTOU"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)  # it leaves when the run has, and not before
    import nidaqmx.stream_writers
    import nidaqmx.system
    import psutil

    orders = json.loads(sys.stdin.readline())
    path = Path(orders["shared"])
    try:
        run = psutil.Process(orders["pid"])  # which will not mistake a later process of the same number
        _ = nidaqmx.system.System.local().devices.device_names  # loads the driver now, while there is time
        with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as shared:
            os.write(1, READY + b"\n")
            trouble = _wait_for_trouble(shared, orders["timeout_s"])
        if trouble == "froze":  # it still reserves the channels
            with contextlib.suppress(psutil.Error):
                run.kill()
        if trouble:
            _rescue(nidaqmx, orders, trouble)
    finally:
        with contextlib.suppress(OSError):
            path.unlink()


if __name__ == "__main__":
    main()
