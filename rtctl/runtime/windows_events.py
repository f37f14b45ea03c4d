"""A closed console and a PC that is going to sleep, as requests to stop. Windows sends no usable signal for either."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from rtctl.safety.causes import TripCause

_CLOSE_ALLOWANCE_S, _SLEEP_ALLOWANCE_S = 4.5, 2.0  # how long Windows waits for a handler
_CLOSE_EVENTS = (2, 5, 6)  # the console closes, the user logs off, the PC shuts down
_SUSPEND_EVENT = 4

if sys.platform == "win32":
    import ctypes

    _ConsoleHandler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)
    _PowerHandler = ctypes.WINFUNCTYPE(ctypes.c_ulong, ctypes.c_void_p, ctypes.c_ulong, ctypes.c_void_p)
    _handlers: list[object] = []  # never freed, since Windows may still be inside one

    @contextmanager
    def stop_on_windows_events(stop: Callable[[TripCause, str], None]) -> Iterator[None]:
        """Each handler runs in a thread of Windows' own, and holds it off until the block is left."""
        is_left, stops = threading.Event(), [stop]

        def stop_within(allowance_s: float, message: str) -> None:
            for _ in range(2):  # the second request cuts the braking short
                with suppress(BaseException):  # `stop` may raise what is meant for the main thread
                    stops[0](TripCause.TERMINATED, message)
                if is_left.wait(allowance_s / 2):
                    return

        def on_console(event: int) -> bool:
            if event in _CLOSE_EVENTS:
                stop_within(_CLOSE_ALLOWANCE_S, "Stopped because the console closed.")
            return False  # Python's own handler comes next, as for Ctrl-C

        def on_power(context: object, event: int, setting: object) -> int:
            if event == _SUSPEND_EVENT:
                stop_within(_SLEEP_ALLOWANCE_S, "Stopped because the PC was going to sleep.")
            return 0

        kernel, power = ctypes.WinDLL("kernel32"), ctypes.WinDLL("powrprof")
        console_handler, power_handler = _ConsoleHandler(on_console), _PowerHandler(on_power)
        recipient = (ctypes.c_void_p * 2)(ctypes.cast(power_handler, ctypes.c_void_p), None)
        _handlers.extend([console_handler, power_handler, recipient])
        with ExitStack() as undo:
            undo.callback(stops.clear)  # or the kept handlers would keep the whole run
            if kernel.SetConsoleCtrlHandler(console_handler, True):
                undo.callback(kernel.SetConsoleCtrlHandler, console_handler, False)
            by_callback, registration = 2, ctypes.c_void_p()
            if power.PowerRegisterSuspendResumeNotification(by_callback, recipient, ctypes.byref(registration)) == 0:
                undo.callback(power.PowerUnregisterSuspendResumeNotification, registration)
            undo.callback(is_left.set)  # first, since removing a handler may wait for it to return
            yield

else:

    @contextmanager
    def stop_on_windows_events(stop: Callable[[TripCause, str], None]) -> Iterator[None]:
        yield
