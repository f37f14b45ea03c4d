"""A screen of our own for the scope's tests and benchmark."""

import contextlib
import os
import subprocess


@contextlib.contextmanager
def virtual_screen(xvfb="Xvfb"):
    """Yields an environment whose programs open their windows there."""
    command = [xvfb, "-displayfd", "1", "-screen", "0", "1280x800x24", "-nolisten", "tcp", "-noreset"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            yield os.environ | {"DISPLAY": f":{server.stdout.readline().strip()}", "QT_QPA_PLATFORM": "xcb"}
        finally:
            server.terminate()
