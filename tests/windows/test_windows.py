"""A closed console, a debugger's Stop and sleep, each made as Windows or the debugger makes it."""

import ctypes
import subprocess
import sys
import threading

import pytest

import rtctl
from rtctl.runtime import windows_events
from rtctl.runtime.realtime import real_time
from tests.bench.test_own_process import OPTIONS, RIG, installed, logged_cause, motor  # noqa: F401
from tests.support import wait_until

KERNEL = ctypes.WinDLL("kernel32")
# CtrlRoutine is what Windows starts in a process whose console closes. It ends the process when that returns.
CLOSE_CONSOLE = """
import ctypes, os, sys, threading, rtctl

def close():
    os.read(pipe, 1)
    closing = threading.Thread(target=ctypes.WinDLL("kernelbase").CtrlRoutine, args=(2,), daemon=True)
    closing.start()
    closing.join(6)
    os._exit(1)

pipe = os.dup(0)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
threading.Thread(target=close, daemon=True).start()
"""


def script(text):
    """It waits for a line before it starts."""
    return subprocess.Popen(
        [sys.executable, "-c", f"import sys, rtctl; input()\n{text}"], stdin=subprocess.PIPE, bufsize=0
    )


def in_a_debuggers_job(process):
    """Gives the Stop button. As in VS Code, the job lets a process leave if it asks to."""
    KERNEL.CreateJobObjectW.restype = ctypes.c_void_p
    job, limits = ctypes.c_void_p(KERNEL.CreateJobObjectW(None, None)), (ctypes.c_uint32 * 36)()
    limits[4] = 0x800 | 0x2000  # BREAKAWAY_OK and KILL_ON_JOB_CLOSE
    assert KERNEL.SetInformationJobObject(job, 9, limits, ctypes.sizeof(limits))
    assert KERNEL.AssignProcessToJobObject(job, ctypes.c_void_p(process._handle))
    return lambda: KERNEL.TerminateJobObject(job, 1)


def test_a_closed_console_waits_for_the_motor_and_the_log():
    RIG.save("rig.toml")
    with script(f"{CLOSE_CONSOLE}rtctl.Run('rig.toml', duration=600, **{OPTIONS}).complete_here()") as run:
        try:
            run.stdin.write(b"\n")
            wait_until(motor, 300)
            run.stdin.write(b"\n")
            run.wait(60)
        finally:
            run.kill()
    assert motor()[-2:] == [1, 0] and "console closed" in rtctl.read_log("run.mcap").ending["message"]


def test_a_debuggers_stop_spares_the_loops_process():
    RIG.save("rig.toml")
    with script(f"rtctl.run('rig.toml', duration=600, **{OPTIONS})") as run:
        stop = in_a_debuggers_job(run)
        try:
            run.stdin.write(b"\n")
            wait_until(motor, 300)
        finally:
            stop()
    assert wait_until(logged_cause) == "terminated" and motor()[-2:] == [1, 0]


def test_a_debuggers_stop_spares_the_guardian():
    pytest.importorskip("nidaqmx")
    from tests.fake_daq.install import plugged_in, wired_rig

    rig = wired_rig(supervisor={"max_gap": 60.0, "check_encoders": False})
    rig.save("rig.toml")
    text = "rtctl.run('rig.toml', lambda r, y, u: 0.9, backend='nidaq', duration=600, confirm=True)"
    with plugged_in(rig, "USB-6212", processes=True, wall_clock=True) as card, script(text) as run:
        stop = in_a_debuggers_job(run)
        try:
            run.stdin.write(b"\n")
            wait_until(lambda: card.motor() == [0.9], 300)
        finally:
            stop()
        wait_until(lambda: card.volts == {"dev1/ao0": 0.0} and not card.enabled)


def test_the_guardian_opens_a_message_box(monkeypatch):
    from rtctl.backends.nidaq import guardian_process

    shown, library = [], ctypes.WinDLL("user32")
    library.MessageBoxW = lambda owner, text, title, flags: shown.append(text)
    monkeypatch.setattr(ctypes, "WinDLL", lambda name: library)
    guardian_process._tell("CUT THE POWER")
    assert wait_until(lambda: shown) == ["CUT THE POWER"]


def test_a_notice_of_sleep_stops_the_run():
    def step(r, y, last_u):
        if not last_u:
            threading.Thread(target=windows_events._handlers[-2], args=(None, 4, None)).start()
        return 1.0

    result = rtctl.run(RIG, step, **OPTIONS | {"duration": 60, "input_step": None})
    assert (result.trip, motor()[-2:]) == ("terminated", [1, 0]) and "sleep" in result.message


def test_a_run_keeps_the_pc_awake_and_asks_for_nothing_that_windows_lacks():
    def execution_state():
        state = KERNEL.SetThreadExecutionState(ctypes.c_uint32(0x80000000))
        KERNEL.SetThreadExecutionState(state)
        return state & 0x3

    before = execution_state()
    with real_time() as refused:
        assert execution_state() == 0x3 and sys.getswitchinterval() >= 0.001 and "memory locking" not in refused
    assert execution_state() == before
