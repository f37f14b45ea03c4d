"""Turning the signals that would end or pause the process into a request to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from rtctl.runtime.windows_events import stop_on_windows_events
from rtctl.safety.causes import TripCause

_CAUSES = {
    "SIGINT": (TripCause.INTERRUPT, "Stopped by Ctrl-C."),
    "SIGBREAK": (TripCause.INTERRUPT, "Stopped by Ctrl-Break."),
    "SIGQUIT": (TripCause.INTERRUPT, "Stopped from the keyboard."),
    "SIGTSTP": (TripCause.INTERRUPT, "Stopped by Ctrl-Z, since a paused run would leave the motor on."),
    "SIGTERM": (TripCause.TERMINATED, "Stopped by SIGTERM."),
    "SIGHUP": (TripCause.TERMINATED, "Stopped because the terminal closed."),
}


@contextmanager
def stop_on_signals(stop: Callable[[TripCause, str], None]) -> Iterator[None]:
    """The handlers raise nothing, so a second Ctrl-C cannot break into the zeroing of the output."""
    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            causes = {getattr(signal, name): cause for name, cause in _CAUSES.items() if hasattr(signal, name)}
            for number in causes:
                if number == getattr(signal, "SIGHUP", None) and signal.getsignal(number) == signal.SIG_IGN:
                    continue  # under nohup
                before = signal.signal(number, lambda received, _: stop(*causes[received]))
                undo.callback(signal.signal, number, signal.SIG_DFL if before is None else before)
        undo.enter_context(stop_on_windows_events(stop))  # last, so that its handler is asked first
        yield
