"""Opening the scope on a log, with its packages imported only once they are known to be there."""

import importlib.util
import os
import sys

from rtctl.errors import DeviceError
from rtctl.files import PathLike


def require_screen() -> None:
    if not all(importlib.util.find_spec(name) for name in ("pyqtgraph", "PySide6")):
        raise DeviceError("The scope needs two more packages. Install them: pip install pyqtgraph PySide6-Essentials")
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise DeviceError("The scope needs a screen, and DISPLAY is not set. 'rtctl report' draws a log without one.")


def scope(log: PathLike, *, part: int | None = None) -> None:
    """Browses a finished log or follows a growing one, until the window is closed."""
    from rtctl.logs.reader import LogReader, is_own_log
    from rtctl.logs.tables import read_table

    source = LogReader(log) if is_own_log(log) else read_table(log, part=part)
    require_screen()
    from rtctl.workflows.browse import show_window

    show_window(source)
