"""The serial simulator in a process of its own, and the serial backend that starts one."""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any, Self

from firmware_bridge.messages import Status
from rtctl.backends.serial import SerialBackend
from rtctl.device.server import serve_device
from rtctl.errors import DeviceError, InputError, RtctlError
from rtctl.processes import take_standard_streams
from rtctl.rig.rig import Rig, RigLike, load_rig

_CHILD = "import sys; sys.path[:] = sys.argv[1:]; from rtctl.device.process import serve_parent as s; s()"
_EXIT_PATIENCE_S = 5.0


def serial_backend(rig: Rig, *, port: str | None, fast: bool, seed: int) -> SerialBackend:
    """Without a port, it starts a simulator when it is opened, and ends it when it is closed."""
    if port is None:
        return _OwnSimulatorBackend(rig, fast, seed)
    return SerialBackend(rig, port, lock_step=fast)


class SimulatorProcess:
    """`serve_device` in a process of its own, at `url`. It ends with its `with` block, or when this process dies."""

    def __init__(self, rig: RigLike, **options: Any) -> None:
        rig = load_rig(rig)
        order = json.dumps({"rig": rig.to_dict(), "source": rig.source, "options": options}, default=os.fspath)
        self.process = subprocess.Popen(
            [sys.executable, "-c", _CHILD, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
            # Ctrl-C is for the host, which then stops the device in good order.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self.process.stdin and self.process.stdout
        try:
            with suppress(OSError):
                print(order, file=self.process.stdin, flush=True)
            answer = json.loads(self.process.stdout.readline() or '{"error": "The serial simulator did not start."}')
            if "error" in answer:
                raise (InputError if answer.get("input") else DeviceError)(answer["error"])
        except BaseException:
            self.close()
            raise
        self.url: str = answer["url"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def close(self) -> None:
        for pipe in (self.process.stdin, self.process.stdout):
            with suppress(OSError):
                if pipe:
                    pipe.close()
        try:
            self.process.wait(_EXIT_PATIENCE_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


def serve_parent() -> None:
    """The child's side of `SimulatorProcess`."""
    incoming, outgoing = take_standard_streams()
    order, stop = json.loads(incoming.readline()), threading.Event()

    def outlive_no_parent() -> None:
        os.read(incoming.fileno(), 1)
        stop.set()

    def tell(**answer: object) -> None:
        with suppress(OSError):
            outgoing.write(json.dumps(answer).encode() + b"\n")

    threading.Thread(target=outlive_no_parent, daemon=True).start()
    try:
        serve_device(Rig(order["rig"], order["source"]), lambda url: tell(url=url), stop=stop, **order["options"])
    except (RtctlError, TypeError) as error:
        tell(error=str(error), input=not isinstance(error, DeviceError))


class _OwnSimulatorBackend(SerialBackend):
    simulated = True

    def __init__(self, rig: Rig, fast: bool, seed: int) -> None:
        super().__init__(rig, "the serial simulator", lock_step=fast)
        self._seed = seed
        self._simulator: SimulatorProcess | None = None

    def open(self) -> None:
        self.close()
        self._simulator = SimulatorProcess(self.rig, seed=self._seed)
        self.url = self._simulator.url
        super().open()

    def close(self) -> None:
        try:
            super().close()
        finally:
            if self._simulator:
                self._simulator.close()
            self._simulator = None

    def device_status(self) -> Status:
        """Once the simulator has ended, its last word."""
        return self._last_status if self._last_status and not self._simulator else super().device_status()
