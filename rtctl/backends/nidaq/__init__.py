"""A rig wired to a National Instruments card."""

from rtctl.backends.nidaq.backend import NidaqBackend
from rtctl.backends.nidaq.driver import list_devices

__all__ = ["NidaqBackend", "list_devices"]
