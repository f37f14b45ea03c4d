"""Backends by name."""

import inspect
from collections.abc import Callable
from functools import partial

from rtctl.backends.base import Backend
from rtctl.errors import InputError
from rtctl.registry import Registry
from rtctl.rig.rig import Rig

# Each is called with the rig, and with those of `port`, `fast` and `seed` that its signature names.
BACKENDS = Registry(
    "backend",
    "rtctl.backends",
    {
        "loopback": "rtctl.backends.loopback:LoopbackBackend",
        "serial": "rtctl.device.process:serial_backend",
        "nidaq": "rtctl.backends.nidaq.backend:NidaqBackend",
        "tclab": "rtctl.backends.tclab:TclabBackend",
    },
)


def make_backend(
    choice: str | Backend, rig: Rig, *, port: str | None = None, fast: bool = False, seed: int = 0
) -> Backend:
    """Not yet opened. A backend that is given as an object comes back as it is."""
    return backend_maker(choice, rig, port=port, fast=fast, seed=seed)() if isinstance(choice, str) else choice


def backend_maker(choice: str, rig: Rig, *, port: str | None, fast: bool, seed: int) -> Callable[[], Backend]:
    """Checks the name and the options, and makes nothing yet."""
    factory = BACKENDS.load(choice)
    if choice.lower() in ("loopback", "serial") and port is None:
        rig.require_model("a simulator")
    wanted = inspect.signature(factory).parameters
    if port is not None and "port" not in wanted:
        raise InputError(f"The backend '{choice}' has no port. Leave out --port, or add --backend serial.")
    options = {"port": port, "fast": fast, "seed": seed}
    return partial(factory, rig, **{name: value for name, value in options.items() if name in wanted})
