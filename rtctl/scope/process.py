"""The scope's side of a run: the window, and the designs that it checks, away from the loop. See scope_link."""

import contextlib
import io
import json
import os
import queue
import signal
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TextIO

import psutil
from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QApplication

from rtctl.analysis.closed_loop import feedback_loop
from rtctl.bench.preflight import Gate
from rtctl.controller.form import Controller
from rtctl.controller.runnable import RunnableController
from rtctl.design.knobs import knob_of, turned
from rtctl.design.method import load_method, methods_that
from rtctl.design.registry import design_controller
from rtctl.errors import InputError, RtctlError
from rtctl.logs.reader import LogReader
from rtctl.processes import take_standard_streams
from rtctl.rig.rig import Rig
from rtctl.scope.controls import Controls
from rtctl.scope.window import REFRESH_MS, RunWindow

_SIGNAL_COLUMNS = {"setpoint": "r", "input_step": "d", "output_step": "d_output"}
_ECHO_REFRESHES = 10  # a change takes a moment to come back through the log


@dataclass(frozen=True)
class Candidate:
    text: str
    runnable: RunnableController | None = None  # None if refused
    has_knob: bool = True


class Designer:
    """The controllers on offer: those given, then each method with its defaults and the first one's sensors."""

    def __init__(self, rig: Rig, given: Sequence[Controller]) -> None:
        methods = methods_that(lambda method: not method.needs_options and (method.multivariable or rig.is_single_loop))
        if not rig.has_model:
            methods = []
        self._choices: list[Controller | str] = [*given, *methods]
        self._sensors = [sensor + 1 for sensor in given[0].sensors] if given and given[0].extra_sensors else None
        self.names = [*(f"{controller.method} (given {i + 1})" for i, controller in enumerate(given)), *methods]

    def candidate(self, choice: int, factor: float, gate: Gate, arithmetic: str) -> Candidate:
        """Designed, and passed through the run's own gate."""
        rig = gate.real_rig
        heading, base = "", self._choices[choice]
        try:
            if isinstance(base, str):
                sensors = self._sensors if load_method(base).takes("sensors") else None
                base = self._choices[choice] = design_controller(rig, base, sensors=sensors)
            knob = knob_of(base)
            heading = f"{knob.label} = {factor * knob.value:.3g}\n" if knob else ""
            controller = turned(rig, base, factor)
            runnable = gate.admit(controller, arithmetic)
            verdict = "Ms is unknown"
            if rig.has_model:
                loop = feedback_loop(controller, rig=rig)
                verdict = f"Ms = {loop.ms():.3g}" if loop.stable else "Unstable"
            warnings = "".join(f"\n{warning.partition('. ')[0]}." for warning in controller.warnings)
            return Candidate(f"{heading}{verdict}{warnings}", runnable, knob is not None)
        except RtctlError as error:
            return Candidate(f"{heading}Refused: {error}", has_knob=bool(heading))


class LiveScope:
    def __init__(self, opening: dict[str, Any], outbox: TextIO) -> None:
        rig = Rig(opening["rig"], opening["rig"]["name"])
        self.inbox: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._outbox = outbox
        self._designer = Designer(rig, [Controller.from_dict(data, "the run") for data in opening["controllers"]])
        self._controls = Controls(rig, self._designer.names if opening["retunable"] else [])
        self.window = RunWindow(rig, self._controls)
        self._worker = ThreadPoolExecutor(1)
        self._pending: Future[Candidate] | None = None
        self._candidate = Candidate("")
        self._rig, self._arithmetic = rig, "float"
        self._gate: Gate | None = None  # until the run has opened its backend
        self._reader: LogReader | None = None
        self._refreshes_since_change = _ECHO_REFRESHES
        self._controls.stop_pressed.connect(lambda: self._send(stop=True))
        self._controls.signal_changed.connect(self._set_signal)
        self._controls.design_changed.connect(self._design)
        self._controls.apply_pressed.connect(self._apply)

    def refresh(self) -> None:
        """The heartbeat comes from the thread that serves the stop button, so it proves that button alive."""
        self._send()
        while not self.inbox.empty():
            message = self.inbox.get()
            self._controls.message.setText(message.get("refused", ""))
            if "log" in message:
                self._gate, self._arithmetic = Gate(self._rig, **message["gate"]), message["arithmetic"]
                self._reader = LogReader(message["log"])
                self._controls.announce_design()
        if self._pending and self._pending.done():
            self._candidate, self._pending = self._pending.result(), None
            ready = self._candidate.runnable is not None
            self._controls.show_design(self._candidate.text, ready=ready, has_knob=self._candidate.has_knob)
        self._refreshes_since_change += 1
        if self._reader:
            with contextlib.suppress(InputError):  # the header is still on its way to the disk
                self.window.add(piece := self._reader.read_more())
                if len(piece) and self._refreshes_since_change > _ECHO_REFRESHES:
                    for keyword, column in _SIGNAL_COLUMNS.items():
                        self._controls.show_signal(keyword, piece.signal(column)[-1].tolist())

    def _set_signal(self, keyword: str, values: list[float]) -> None:
        self._refreshes_since_change = 0
        self._controls.message.clear()
        self._send(set={keyword: values})

    def _design(self, choice: int, factor: float) -> None:
        if self._pending:
            self._pending.cancel()
        if self._gate:
            self._controls.show_design("Designing…", ready=False)
            self._pending = self._worker.submit(self._designer.candidate, choice, factor, self._gate, self._arithmetic)

    def _apply(self) -> None:
        if self._candidate.runnable:
            self._send(law=self._candidate.runnable.to_dict())

    def _send(self, **message: Any) -> None:
        with contextlib.suppress(OSError):
            print(json.dumps(message), file=self._outbox, flush=True)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Windows, Ctrl-C reaches the whole console
    incoming, outgoing = take_standard_streams()
    outbox = io.TextIOWrapper(io.BufferedWriter(outgoing), encoding="utf-8")
    if sys.platform == "win32":  # there the loop's thread cannot outrank other programs outright
        psutil.Process().nice(psutil.BELOW_NORMAL_PRIORITY_CLASS)
    application = QApplication([])
    scope = LiveScope(json.loads(incoming.readline()), outbox)

    def listen() -> None:
        for line in incoming:
            scope.inbox.put(json.loads(line))
        os._exit(0)  # the run has gone

    threading.Thread(target=listen, daemon=True).start()
    timer = QTimer(interval=REFRESH_MS)
    timer.timeout.connect(scope.refresh)
    timer.start()
    scope.window.show()
    application.exec()
    os._exit(0)  # at once, without waiting for a design, so that the run stops


if __name__ == "__main__":
    main()
