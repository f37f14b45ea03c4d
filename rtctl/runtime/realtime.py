"""Asking the operating system and Python to leave the loop's thread alone."""

import ctypes
import gc
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

_LOOP_PRIORITY, _HELPER_PRIORITY = 80, 40
# How long another Python thread may keep the loop waiting. On Windows less than 1 ms rounds to 0, and threads spin.
_SWITCH_INTERVAL_S = 1e-3 if sys.platform == "win32" else 1e-4


@contextmanager
def real_time(helpers: Iterable[threading.Thread] = ()) -> Iterator[list[str]]:
    """Applies to this thread, and yields what the system refused. Start threads and processes first: they inherit it.

    `helpers` get a lower real-time priority, so that none is put aside while it holds Python's lock.
    """
    refused = []
    with ExitStack() as undo:
        for name, request in _requests(list(helpers)).items():
            try:
                request(undo)
            except OSError:
                refused.append(name)
        undo.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        undo.enter_context(no_long_collections())
        yield refused


def has_real_time_priority() -> bool:
    """Whether this thread has Linux's."""
    return sys.platform == "linux" and os.sched_getparam(0).sched_priority > 0


@contextmanager
def no_long_collections() -> Iterator[None]:
    """In the main thread nothing is collected. From any other the program goes on working, and making garbage, so
    collection stays on and only passes over all that exists already."""
    with ExitStack() as undo:
        if threading.current_thread() is not threading.main_thread():
            if not gc.get_freeze_count():
                undo.callback(gc.unfreeze)
                gc.freeze()
        elif gc.isenabled():
            undo.callback(gc.enable)
            gc.disable()
        yield


def _checked(succeeded: object) -> None:
    if not succeeded:
        raise OSError


def _unavailable(undo: ExitStack) -> None:
    raise OSError


Requests = dict[str, Callable[[ExitStack], None]]

if sys.platform == "linux":

    def _requests(helpers: list[threading.Thread]) -> Requests:
        libc = ctypes.CDLL(None)

        def priority(undo: ExitStack) -> None:
            before = os.sched_getscheduler(0), os.sched_getparam(0)
            os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(_LOOP_PRIORITY))
            # Only root may clear the reset flag again.
            undo.callback(os.sched_setscheduler, 0, before[0] | os.SCHED_RESET_ON_FORK, before[1])
            for helper in helpers:
                if helper.native_id and helper.is_alive():
                    os.sched_setscheduler(helper.native_id, os.SCHED_FIFO, os.sched_param(_HELPER_PRIORITY))

        def lock_memory(undo: ExitStack) -> None:
            current, on_fault = 1, 4  # locking future pages too would make allocations fail at the user's limit
            _checked(libc.mlockall(current | on_fault) == 0)
            undo.callback(libc.munlockall)

        def pin(undo: ExitStack) -> None:
            before = os.sched_getaffinity(0)
            os.sched_setaffinity(0, {max(libc.sched_getcpu(), 0)})
            undo.callback(os.sched_setaffinity, 0, before)

        return {"real-time priority": priority, "memory locking": lock_memory, "CPU pinning": pin}

elif sys.platform == "win32":

    def _requests(helpers: list[threading.Thread]) -> Requests:
        kernel, media = ctypes.WinDLL("kernel32"), ctypes.WinDLL("winmm")
        this_thread = ctypes.c_void_p(-2)  # what GetCurrentThread always returns
        kernel.SetThreadAffinityMask.restype = ctypes.c_size_t

        def priority(undo: ExitStack) -> None:
            time_critical, before = 15, kernel.GetThreadPriority(this_thread)
            _checked(kernel.SetThreadPriority(this_thread, time_critical))
            undo.callback(kernel.SetThreadPriority, this_thread, before)

        def fine_timer(undo: ExitStack) -> None:
            _checked(media.timeBeginPeriod(1) == 0)
            undo.callback(media.timeEndPeriod, 1)
            # Or Windows 11 may ignore that while the window is hidden. Older versions refuse this, and need none of it.
            speed_and_timer = 0x1 | 0x4
            forbid_throttling(speed_and_timer)
            undo.callback(forbid_throttling, 0)

        def forbid_throttling(kinds: int) -> None:
            this_process, power_throttling, state = ctypes.c_void_p(-1), 4, (ctypes.c_uint32 * 3)(1, kinds, 0)
            if hasattr(kernel, "SetProcessInformation"):
                kernel.SetProcessInformation(this_process, power_throttling, state, ctypes.sizeof(state))

        def stay_awake(undo: ExitStack) -> None:
            continuous, system_and_display = 0x80000000, 0x1 | 0x2  # a laptop sleeps as its display goes off
            _checked(before := kernel.SetThreadExecutionState(ctypes.c_uint32(continuous | system_and_display)))
            undo.callback(kernel.SetThreadExecutionState, ctypes.c_uint32(continuous | before))

        def pin(undo: ExitStack) -> None:
            before = kernel.SetThreadAffinityMask(this_thread, ctypes.c_size_t(1 << kernel.GetCurrentProcessorNumber()))
            _checked(before)
            undo.callback(kernel.SetThreadAffinityMask, this_thread, ctypes.c_size_t(before))

        return {
            "real-time priority": priority,
            "a 1 ms timer": fine_timer,
            "a hold on sleep": stay_awake,
            "CPU pinning": pin,
        }

else:

    def _requests(helpers: list[threading.Thread]) -> Requests:
        return dict.fromkeys(("real-time priority", "memory locking", "CPU pinning"), _unavailable)
