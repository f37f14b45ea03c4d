"""Starting a process that must outlive this one, and keeping its pipes away from libraries."""

import io
import os
import subprocess
import sys
from typing import Any


def start_detached(command: list[str], **options: Any) -> "subprocess.Popen[bytes]":
    """Ctrl-C and a closed terminal do not reach it. On Windows it has a hidden console of its own."""
    if sys.platform == "win32":
        flags = options.pop("creationflags", 0) | subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
        try:  # a debugger's Stop ends every process of its job
            return subprocess.Popen(command, creationflags=flags | subprocess.CREATE_BREAKAWAY_FROM_JOB, **options)
        except PermissionError:  # the job lets none leave
            return subprocess.Popen(command, creationflags=flags, **options)
    return subprocess.Popen(command, start_new_session=True, **options)


def take_standard_streams() -> tuple[io.BufferedReader, io.FileIO]:
    """For a child: its parent's pipes, moved off standard input and output.

    A library may print to one. On Windows some, such as SciPy's, hang as they load while a thread is reading the other.
    """
    incoming, outgoing = io.FileIO(os.dup(0), closefd=False), io.FileIO(os.dup(1), "w", closefd=False)
    with io.FileIO(os.devnull, "r+") as nothing:
        os.dup2(nothing.fileno(), 0)
        os.dup2(2 if sys.stderr else nothing.fileno(), 1)
    return io.BufferedReader(incoming), outgoing
