"""Running a controller on a rig: the checks, the log, and changes while it runs."""

import copy
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np

from rtctl.backends.base import Backend, Clock
from rtctl.controller.file import ControllerLike, load_controller
from rtctl.controller.law import Law
from rtctl.controller.stepper import Stepper
from rtctl.design.methods import design_controller
from rtctl.errors import InputError, RefusedError
from rtctl.files import PathLike, already_exists
from rtctl.logs.layout import Layout
from rtctl.logs.reader import Log
from rtctl.logs.spool import Spool
from rtctl.logs.writer import LogWriter, create_log_file
from rtctl.model.rig import RigLike, Scale, load_rig
from rtctl.runtime.clock import DeadlineClock, UnpacedClock
from rtctl.runtime.experiment import MAX_TICKS, ExperimentLike, Retune, Steps, Target, build_experiment, channel_count
from rtctl.runtime.interrupts import stop_on_signals
from rtctl.runtime.own_step import StepFunction, function_stepper, open_loop
from rtctl.runtime.session import Session
from rtctl.runtime.signals import Signals
from rtctl.workflows import preflight
from rtctl.workflows.backends import make_backend
from rtctl.workflows.laws import Arithmetic, make_law
from rtctl.workflows.results import RunResult, Status

Values = float | Sequence[float]


class Run:
    """A run that `complete()` carries out in this thread, or that a `with` block carries out in another.

    `controller` is a Controller, its file, a function step(r, y, last_u) → u, or None for an open loop. Other arguments
    are as the options of `rtctl run`. `confirm` must be true, or answer true to a question, before hardware moves.
    Leaving the `with` block ends the run with the output at zero. Without a duration it lasts as long as the block.
    """

    def __init__(
        self,
        rig: RigLike,
        controller: ControllerLike | StepFunction | None = None,
        *,
        backend: str | Backend = "loopback",
        port: str | None = None,
        log: PathLike | None = None,
        overwrite: bool = False,
        experiment: ExperimentLike | None = None,
        duration: float | None = None,
        setpoint: Steps | None = None,
        input_step: Steps | None = None,
        output_step: Steps | None = None,
        signals: Sequence[str | Mapping[str, Any]] = (),
        seed: int | None = None,
        arithmetic: Arithmetic = "float",
        fast: bool = False,
        scale: Scale | None = None,
        force: bool = False,
        confirm: bool | Callable[[str], bool] = False,
        keep: bool = True,
        clock: Clock | None = None,
    ) -> None:
        self.rig = load_rig(rig)
        if scale:
            self.rig = self.rig.replace(simulation={"scale": {**self.rig.file.simulation.scale, **scale}})
        self._own_step = controller if callable(controller) else None
        self.controller = None if controller is None or callable(controller) else load_controller(controller)
        steps: dict[Target, Steps | None] = {"setpoint": setpoint, "input": input_step, "output": output_step}
        self._experiment = build_experiment(
            self.rig, experiment, duration=duration, seed=seed, steps=steps, signals=signals
        )
        self._folder = Path() if experiment is None or isinstance(experiment, Mapping) else Path(experiment).parent
        self._log = None if log is None else Path(log)
        if self._log and self._log.is_file() and not overwrite:
            raise already_exists(self._log)
        if controller is None and any(signal.on == "setpoint" for signal in self._experiment.signal):
            raise InputError("A set-point needs a controller. Give one, or drive the open loop at its input.")
        self._named_backend = isinstance(backend, str)
        if isinstance(backend, str):
            backend = make_backend(backend, self.rig, port=port, fast=fast, seed=self._experiment.seed)
        self._backend, self._clock, self._overwrite, self._keep = backend, clock, overwrite, keep
        self._arithmetic, self._fast, self._force, self._confirm, self._scaled = arithmetic, fast, force, confirm, scale
        self._names = Layout(self.rig).names
        self._session: Session | None = None
        self._header: dict[str, Any] = {}
        self._ended = threading.Event()
        self._failure: BaseException | None = None
        self.on_slack: Callable[[], None] = lambda: None

    def complete(self) -> RunResult:
        """Runs to the end. A trip, Ctrl-C included, is reported in the result and not raised."""
        session = self._prepare()
        with stop_on_signals(session.stop):
            self._execute(session)
        return self.result()

    def __enter__(self) -> Self:
        if self._experiment.duration is None and not self._fast:
            endless = min(MAX_TICKS * self.rig.sample_time, 1e9)
            self._experiment = self._experiment.model_copy(update={"duration": endless})
        session = self._prepare()

        def interrupt(cause: str, message: str) -> None:
            session.stop(cause, message)
            raise KeyboardInterrupt if cause == "interrupt" else SystemExit(1)

        self._signal_handlers = ExitStack()
        try:
            self._signal_handlers.enter_context(stop_on_signals(interrupt))
            threading.Thread(target=self._execute, args=(session,), name="rtctl loop").start()
        except BaseException:
            session.stop("exception", "The run could not be started.")
            self._signal_handlers.close()
            raise
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        with self._signal_handlers:
            if kind is None:
                self.stop()
            else:
                self._running().stop("exception", f"{kind.__name__}: {error}")
            self._ended.wait()
        if kind is None and self._failure:
            raise self._failure

    def wait(self, duration: float | None = None) -> bool:
        """Lets the run go on for a time in the rig's unit, or to its end. False once it has ended."""
        recorder = self._running().recorder
        until = np.inf if duration is None else recorder.ticks + round(duration / self.rig.sample_time)
        while recorder.ticks < until and not self._ended.wait(0.005):
            pass
        return not self._ended.is_set()

    def stop(self, cause: str = "", message: str = "Ended early, on request.") -> None:
        """Zeroes the output and ends the run. With a cause, it counts as a trip."""
        self._running().stop(cause, message)

    def set(
        self, *, setpoint: Values | None = None, input_step: Values | None = None, output_step: Values | None = None
    ) -> None:
        """From the next tick, holds these in place of the experiment's signals."""
        given: dict[Target, Values | None] = {"setpoint": setpoint, "input": input_step, "output": output_step}
        held = {target: self._channel_values(target, values) for target, values in given.items() if values is not None}
        if self.controller or self._own_step:
            now = np.array([self._running().recorder.ticks])
            levels = self._signals.held | held
            r, offset = (np.array(levels.get(t, self._signals.values(t, now)[0])) for t in ("setpoint", "output"))
            self._refuse(preflight.setpoint_objection(self.rig, (r - offset)[None]))
        for target, values in held.items():
            self._running().hold(target, values)

    def retune(self, controller: ControllerLike) -> None:
        """Checks another controller, and switches to it within a third of a second with no jump in effort."""
        law = self._checked_law(controller, self._arithmetic if isinstance(self._arithmetic, str) else "int16")
        self._running().switch(law)
        self.controller = law.controller

    def status(self) -> Status:
        """Any thread may ask, at any time."""
        if self._session is None:
            return Status(0, 1, 0, {})
        recorder = self._session.recorder
        latest = dict(zip(self._names, recorder.latest or (), strict=False))
        return Status(recorder.ticks, self._signals.ticks, recorder.missed, latest)

    def data(self) -> Log:
        """The run so far, up to a few hundredths of a second ago, as NumPy arrays."""
        if not self._keep:
            raise InputError("This run keeps no data in memory. Pass keep=True, or read its log.")
        recorder = self._running().recorder
        return Log(str(self._log or "run"), self.rig, self._header, recorder.rows(), tuple(recorder.events))

    def result(self) -> RunResult:
        """Waits for the run to end."""
        session = self._running()
        self.wait()
        if self._failure:
            raise self._failure
        recorder, refused = session.recorder, ", ".join(session.refused)
        return RunResult(
            ticks=recorder.ticks,
            missed=recorder.missed,
            trip=session.trip.cause if session.trip else None,
            message=session.trip.message if session.trip else "Finished.",
            error=copy.copy(recorder.error),
            effort=copy.copy(recorder.effort),
            worst_late_s=recorder.worst_late_s,
            overflows=session.overflows,
            log=self._log,
            notes=(f"The system did not grant {refused}, so ticks may come later.",) if refused else (),
            data=self.data() if self._keep else None,
        )

    def _running(self) -> Session:
        if self._session is None:
            raise InputError("The run has not started. Use it in a 'with' block, or call complete().")
        return self._session

    def _execute(self, session: Session) -> None:
        try:
            session.execute()
        except BaseException as error:
            self._failure = error
        finally:
            self._ended.set()

    def _between_ticks(self) -> None:
        if not threading.main_thread().is_alive():
            self.stop("exception", "The program that started the run has ended.")
        self.on_slack()

    def _prepare(self) -> Session:
        """Everything that can be refused is refused here, before the log exists or anything moves."""
        if self._session:
            raise InputError("A Run goes only once. Make another.")
        rig, backend = self.rig, self._backend
        self._signals = Signals(rig, self._experiment)
        try:
            backend.open()
            self._check_rig_and_experiment()
            law = self._checked_law(self.controller, self._arithmetic) if self.controller else None
            retunes = [(self._signals.tick_at(r.at), self._retuned_law(r)) for r in self._experiment.retune]
            self._ask_for_consent()
            stepper = self._stepper(law)
            clock = self._clock or backend.clock or (UnpacedClock() if self._fast else DeadlineClock(rig.sample_time_s))
            session = Session(rig, stepper, self._signals, backend, clock, paced=not self._fast, keep=self._keep)
            for tick, next_law in retunes:
                session.switch(next_law, tick)
            session.on_slack = self._between_ticks
            self._header = {
                "law": law.to_dict() if law else None,
                "own_step": self._own_step is not None,
                "experiment": self._experiment.model_dump(exclude_none=True),
                "seed": self._experiment.seed,
                "backend": {"name": type(backend).__name__, "simulated": backend.simulated, "fast": self._fast},
            }
            if self._log:
                spool = Spool(create_log_file(self._log, overwrite=self._overwrite))
                session.recorder.writer = LogWriter(spool, rig, self._header)
        except BaseException:
            backend.close()
            raise
        self._session = session
        return session

    def _stepper(self, law: Law | None) -> Stepper:
        if law:
            return law.stepper()
        if self._arithmetic != "float":
            raise InputError("--arithmetic is for a controller. An open loop or a step function has none to choose.")
        return function_stepper(self.rig, self._own_step) if self._own_step else open_loop(self.rig)

    def _check_rig_and_experiment(self) -> None:
        if not self._backend.simulated:
            if self._fast or self._scaled:
                raise RefusedError("--fast and --scale are for simulators, and this is hardware. Leave them out.")
            self._refuse(preflight.limits_objection(self.rig))
            self._refuse(preflight.polarity_objection(self.rig) if self._named_backend else None)
        if self.controller or self._own_step:
            ticks = self._signals.telling_ticks()
            targets = self._signals.values("setpoint", ticks) - self._signals.values("output", ticks)
            self._refuse(preflight.setpoint_objection(self.rig, targets))

    def _ask_for_consent(self) -> None:
        question = f"{self.rig.name} is about to move. Are the weights secure, hands clear and the rig at rest?"
        if not (self._backend.simulated or (self._confirm(question) if callable(self._confirm) else self._confirm)):
            raise RefusedError("A run on hardware needs your consent. Answer yes, or pass --yes (confirm=True).")

    def _checked_law(self, given: ControllerLike, arithmetic: Arithmetic) -> Law:
        controller = load_controller(given)
        self._refuse(preflight.controller_objection(self.rig, controller, self._backend))
        return make_law(controller, self.rig, arithmetic)

    def _retuned_law(self, retune: Retune) -> Law:
        options = {"lambda_" if k == "lambda" else k.replace("-", "_"): v for k, v in (retune.design or {}).items()}
        given = self._folder / retune.controller if retune.controller else design_controller(self.rig, **options)
        return self._checked_law(given, self._arithmetic if isinstance(self._arithmetic, str) else "int16")

    def _refuse(self, reason: str | None) -> None:
        preflight.refuse(reason, self._backend, force=self._force)

    def _channel_values(self, target: Target, given: Values) -> list[float]:
        values, count = np.atleast_1d(np.asarray(given, dtype=float)), channel_count(self.rig, target)
        if values.shape not in ((1,), (count,)) or not np.isfinite(values).all():
            raise InputError(f"The {target} takes one finite number, or one for each of its {count} channels.")
        return [float(value) for value in np.broadcast_to(values, count)]


def run(rig: RigLike, controller: ControllerLike | StepFunction | None = None, **options: Any) -> RunResult:
    """Runs to the end, and gives the indices and the data. The options are those of `Run`."""
    return Run(rig, controller, **options).complete()
