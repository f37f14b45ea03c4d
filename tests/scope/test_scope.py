"""The scope in a real window, worked with a real mouse pointer."""

import json
import signal
import subprocess
import sys

import psutil
import pytest

import rtctl
from rtctl.backends.loopback import LoopbackBackend
from rtctl.bench.preflight import Gate
from rtctl.errors import InputError
from rtctl.scope.traces import rig_panels
from tests.support import RTCTL, tool, wait_until
from tests.true_rigs import VESSEL
from tests.virtual_screen import virtual_screen

pytest.importorskip("pyqtgraph")
pytest.importorskip("PySide6")

# A twin of the window, which says where its widgets lie.
TWIN = """
import json, sys, rtctl
from PySide6.QtCore import QPoint
from PySide6.QtWidgets import QApplication, QWidget
from rtctl.controller.form import Controller
from rtctl.scope.process import LiveScope
application, controller = QApplication([]), rtctl.design_controller("ecp210").to_dict()
scope = LiveScope({"rig": controller["rig"], "controllers": [controller] * 2, "retunable": True}, sys.stderr)
scope.window.show()
application.processEvents()
places = {w.objectName(): (*w.mapTo(scope.window, QPoint()).toTuple(), w.width(), w.height())
          for w in scope.window.findChildren(QWidget)}
print(json.dumps(places | {"row": scope.window.findChild(QWidget, "choices").sizeHintForRow(0)}))
"""

BROWSER = """
import sys, time
from pathlib import Path
from PySide6.QtWidgets import QApplication
from rtctl.logs.reader import LogReader
from rtctl.logs.tables import read_table
from rtctl.scope.browse import log_window
application, log = QApplication([]), Path("run.mcap")
whole = log.read_bytes()
log.write_bytes(whole[: len(whole) // 2])
window = log_window(LogReader(log))
window.show()
print(len(window.plots.traces.rows), window.plots.follow.isChecked())
log.write_bytes(whole)
while "Finished" not in window.plots.figures.text():
    application.processEvents()
print(len(window.plots.traces.rows), window.plots.follow.isChecked())
print(window.plots.figures.text().split()[1])
other = log_window(read_table("other.csv"))
other.show()
application.processEvents()
print(other.traces.rows.tolist())
"""


@pytest.fixture(scope="module")
def screen():
    with virtual_screen(tool("Xvfb")) as environment:
        yield environment


@pytest.fixture(scope="module")
def places(screen):
    return json.loads(subprocess.check_output([sys.executable, "-c", TWIN], env=screen, timeout=120))


class Bench:
    def __init__(self, screen, folder):
        self.screen, self.path = screen, folder / "run.mcap"
        command = [*RTCTL, "run", "ecp210", "first.json", "--spare", "spare.json", "--scope", "-o", self.path, "--json"]
        self.process = subprocess.Popen(command, cwd=folder, env=screen, stdout=subprocess.PIPE, text=True)
        wait_until(lambda: self.path.exists() and self.path.stat().st_size > 10_000)
        (self.scope,) = psutil.Process(self.process.pid).children()

    def xdotool(self, *words):
        return subprocess.check_output([tool("xdotool"), *map(str, words)], env=self.screen, text=True, timeout=60)

    def click(self, place, across=0.5, down=0.5):
        window = self.xdotool("search", "--sync", "--onlyvisible", "--name", "rtctl scope").split()[-1]
        left, top, width, height = place
        self.xdotool("mousemove", "--window", window, int(left + across * width), int(top + down * height), "click", 1)

    def events(self, kind):
        return [event for event in rtctl.read_log(self.path).events if event["kind"] == kind]

    def ending(self):
        summary = json.loads(self.process.communicate(timeout=60)[0])
        assert rtctl.read_log(self.path).ending["cause"] == summary["trip"]
        assert not self.scope.is_running()
        return self.process.returncode, summary["trip"]


@pytest.fixture
def bench(screen, paper_controllers, tmp_path):
    tool("xdotool")
    paper_controllers["diophantine"].save(tmp_path / "first.json")
    paper_controllers["basic"].save(tmp_path / "spare.json")
    started = Bench(screen, tmp_path)
    yield started
    started.process.kill()
    started.process.wait()


def test_a_session_by_mouse_is_logged_and_replays(places, bench):
    assert [c for p in (bench.scope, bench.scope.parent()) for c in p.net_connections("inet")] == []
    bench.click(places["setpoint1"], 0.96, 0.25)
    wait_until(lambda: bench.events("hold"))
    bench.click(places["input_step1"], 0.96, 0.75)
    wait_until(lambda: len(bench.events("hold")) > 1)
    bench.click(places["choices"], down=1.5 * places["row"] / places["choices"][3])
    bench.click(places["knob"], 0.9)
    wait_until(lambda: bench.click(places["apply"]) or bench.events("switch"))
    bench.click(places["stop"])
    assert bench.ending() == (0, None)

    log, switched = rtctl.read_log(bench.path), bench.events("switch")[-1]["law"]["controller"]
    assert log["r"][-1] > 0 > log["d"][-1]
    assert switched["method"] == "basic"
    assert switched["details"]["lambda"] > 0.03
    assert rtctl.replay(log).identical


def test_a_closed_scope_stops_the_run(bench):
    bench.scope.terminate()
    assert bench.ending() == (1, "scope-closed")


def test_a_frozen_scope_holds_up_no_tick_and_then_stops_the_run(bench):
    bench.scope.send_signal(signal.SIGSTOP)
    before = len(rtctl.read_log(bench.path))
    assert bench.ending() == (1, "scope-frozen")
    assert len(rtctl.read_log(bench.path)) > before + 100


def test_browsing_follows_a_growing_log_and_shows_another_tools(screen, diophantine, tmp_path, monkeypatch):
    monkeypatch.setattr("rtctl.logs.writer.CHUNK_TICKS", 10)  # as a paced run at 100 Hz has them
    result = rtctl.run("ecp210", diophantine, input_step=0.9, fast=True, log=tmp_path / "run.mcap")
    (tmp_path / "other.csv").write_text("time,<b>volts\n0,1\n0.5,2\n1,4\n")
    said = subprocess.check_output([sys.executable, "-c", BROWSER], cwd=tmp_path, env=screen, text=True, timeout=120)
    half, whole, ise, other = said.splitlines()
    assert 100 < int(half.removesuffix(" False")) < 200
    assert (whole, ise, other) == ("300 True", f"{result.ise:.4g}", "[[0.0, 1.0], [0.5, 2.0], [1.0, 4.0]]")


def test_the_slider_shows_ms_and_refuses_what_the_run_would(ecp210, paper_controllers):
    from rtctl.scope.process import Designer

    designer = Designer(ecp210, list(paper_controllers.values()))
    simulator = Gate(ecp210, simulated=True, delay_ticks=0)
    assert "Ms = 1.88" in designer.candidate(2, 1.0, simulator, "float").text
    slower = designer.candidate(2, 2.0, simulator, "float")
    assert slower.runnable.controller.details["pole"] == pytest.approx(0.7**0.5)
    assert f"Ms = {rtctl.analyze(ecp210, slower.runnable.controller).ms:.3g}" in slower.text
    on_hardware = designer.candidate(1, 1.0, Gate(ecp210, simulated=False, delay_ticks=0), "float")
    assert on_hardware.runnable is None
    assert "k2 -25 %" in on_hardware.text


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is always a screen")
def test_without_a_screen_nothing_starts(ecp210, monkeypatch, tmp_path):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(rtctl.RtctlError, match="needs a screen"):
        rtctl.run(ecp210, scope=True, log=tmp_path / "run.mcap", backend=LoopbackBackend(ecp210))
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(InputError, match="leave out --fast"):
        rtctl.run(ecp210, scope=True, fast=True, log=tmp_path / "run.mcap")


CONTROLS = """
from PySide6.QtWidgets import QApplication, QDoubleSpinBox
from rtctl.rig.rig import load_rig
from rtctl.scope.controls import Controls
application, controls = QApplication([]), Controls(load_rig("vessel.toml"), [])
controls.signal_changed.connect(print)
first, second = (controls.findChild(QDoubleSpinBox, f"setpoint{i}") for i in (1, 2))
print(second.minimum(), second.maximum(), second.suffix())
first.setValue(200)
"""


def test_set_points_start_at_the_operating_point_and_keep_to_true_limits(screen, tmp_path):
    VESSEL.save(tmp_path / "vessel.toml")
    told = subprocess.check_output([sys.executable, "-c", CONTROLS], cwd=tmp_path, env=screen, timeout=120, text=True)
    assert " ".join(told.split()) == "1.0 4.0 bar setpoint [95.0, 2.5]"


def test_each_unit_has_a_panel_with_its_own_limits():
    assert [(panel.label, [*panel.curves], panel.limits) for panel in rig_panels(VESSEL)[:3]] == [
        ("Output (degC)", ["output 1", "set-point 1"], (10, 95)),
        ("Output (bar)", ["output 2", "set-point 2"], (1, 4)),
        ("Effort (%)", ["effort 1", "effort 2", "disturbance 1", "disturbance 2"], (0, 100)),
    ]
