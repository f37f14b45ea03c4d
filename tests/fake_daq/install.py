"""Plugging a fake card into this process, and into those that it starts."""

import contextlib
import os
import threading
import time
from multiprocessing.connection import Client, Listener
from pathlib import Path
from unittest.mock import Mock

import nidaqmx.utils
import pytest

import rtctl
from rtctl.backends.nidaq import backend, clock, shutdown, watchdog
from rtctl.backends.nidaq.guardian import Guardian
from rtctl.bench import plan
from tests.fake_daq.card import Card
from tests.fake_daq.interpreter import Interpreter
from tests.support import ROOT


def wired_rig(**keys):
    """The shipped example with its polarity stated. Its guardian is patient, since it would end pytest itself."""
    rig = rtctl.load_rig("ecp210-nidaq").replace(sensor={"polarity": [1, 1]}, nidaq={"guardian": 600.0})
    return rig.replace(**keys)


def wired_heater(heater, **keys):
    """With a driver that takes 0 to 5 V, and a TMP36 thermometer: 0.5 V at 0 °C, and 10 mV a degree."""
    wiring = {"outputs": "Dev1/ao0", "volts_per_effort": 0.05, "sensors": "Dev1/ai0", "guardian": 6e5}
    thermometer = {"units_per_volt": 100.0, "zero_volts": 0.5}
    return heater.replace(sensor={"polarity": 1}, nidaq=wiring | thermometer).replace(**keys)


@contextlib.contextmanager
def plugged_in(rig, *arguments, processes=False, **options):
    """Yields the card. Without `processes`, only this process reaches it, and no guardian is started."""
    card = Card(rig, *arguments, **options)
    interpreter = Interpreter(lambda name, arguments: card.call(None, name, arguments))
    with pytest.MonkeyPatch.context() as patch, contextlib.ExitStack() as stack:
        patch.setattr(nidaqmx.utils, "_select_interpreter", lambda *_, **__: interpreter)
        patch.setattr(plan, "can_start_companion", lambda: False)  # the loop stays where the card's time is
        for module in (backend, clock, shutdown, watchdog):
            patch.setattr(module, "time", card.time)
        if processes:
            patch.setenv("RTCTL_FAKE_DAQ", stack.enter_context(_served(card)))
            patch.setenv("PYTHONPATH", os.pathsep.join([str(Path(__file__).parent / "startup"), str(ROOT)]))
        else:
            patch.setattr(backend, "Guardian", lambda *_: Mock(spec_set=Guardian))
        yield card


@contextlib.contextmanager
def _served(card):
    closing = threading.Event()

    def serve(connection):
        with connection, contextlib.suppress(EOFError, OSError):
            while True:
                connection.send(card.call(connection, *connection.recv()))
        time.sleep(0.02)  # the real driver frees nothing at once either
        card.forget(connection)

    def accept():
        while (connection := listener.accept()) and not closing.is_set():
            threading.Thread(target=serve, args=(connection,), daemon=True).start()
        connection.close()

    with Listener(backlog=8) as listener:
        thread = threading.Thread(target=accept, daemon=True)
        thread.start()
        try:
            yield listener.address
        finally:
            closing.set()
            Client(listener.address).close()
            thread.join()
