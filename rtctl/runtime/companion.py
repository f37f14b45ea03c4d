"""Starting one of our functions in a Python process of its own, with a link to it.

It is a fresh interpreter that imports only that function's module: it needs no fork, and never runs the user's script.
"""

import contextlib
import io
import os
import pickle
import pkgutil
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import IO, cast

from rtctl.errors import DeviceError
from rtctl.processes import start_detached, take_standard_streams
from rtctl.runtime.link import Link

_START = "import sys; sys.path[:] = sys.argv[2:]; from rtctl.runtime.companion import serve; serve(sys.argv[1])"
_GREETING = b"rtctl link\n"  # whatever Python's own start-up prints comes before it
_EXIT_PATIENCE_S = 5.0


def can_start_companion() -> bool:
    """In a frozen program, or one that embeds Python, `sys.executable` is no interpreter."""
    return not getattr(sys, "frozen", False) and Path(sys.executable or "").name.lower().startswith(("python", "pypy"))


class Companion:
    """It runs `function(link)`. Ctrl-C and a closed terminal reach only this process, which tells it what to do."""

    def __init__(self, function: Callable[[Link], None], purpose: str) -> None:
        paths = [*map(str, sys.path), str(Path(__file__).parents[2])]
        try:
            self.process = start_detached(
                [sys.executable, "-c", _START, f"{function.__module__}:{function.__name__}", *paths],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE if sys.platform == "win32" else None,  # its own console is hidden
                bufsize=0,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # more threads would only spin beside the loop
            )
        except OSError as error:
            raise DeviceError(f"The process for {purpose} cannot start ({error}). Close other programs.") from None
        if self.process.stderr:
            threading.Thread(target=_relay, args=(self.process.stderr,), name="rtctl messages", daemon=True).start()
        incoming = io.BufferedReader(cast(io.FileIO, self.process.stdout))
        self.link = Link(incoming, cast(io.FileIO, self.process.stdin))
        any(line.endswith(_GREETING) for line in incoming)

    def close(self, patience_s: float = _EXIT_PATIENCE_S) -> None:
        """Hangs up, and kills it if it does not then end by itself."""
        self.link.hang_up()
        try:
            self.process.wait(patience_s)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


def serve(name: str) -> None:
    """The companion's side."""
    incoming, outgoing = take_standard_streams()
    outgoing.write(_GREETING)
    pkgutil.resolve_name(name)(Link(incoming, outgoing))


def portable(error: BaseException) -> BaseException:
    """The exception as another process can raise it, with its traceback in a note."""
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:  # such as a class whose arguments are not those that it stores
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not type(error).__module__.startswith("rtctl."):
        copy.add_note("In rtctl's other process:\n" + "".join(traceback.format_tb(error.__traceback__)))
    return copy


def _relay(messages: IO[bytes]) -> None:
    with messages:
        for line in messages:
            with contextlib.suppress(OSError, ValueError):
                print(line.decode(errors="replace").rstrip(), file=sys.stderr)
