"""The card and its driver. It holds its outputs when their owner has gone, and refuses what the real one refuses."""

import itertools
import math
import re
import threading
import time
from dataclasses import dataclass, field

import numpy as np
from nidaqmx.constants import AcquisitionType, AngleUnits, EncoderType, Level, UsageTypeCI, WDTTaskAction

from tests.fake_daq.wiring import Metal, VirtualTime

SINGLE_POINT = AcquisitionType.HW_TIMED_SINGLE_POINT.value
PRODUCTS = {
    "PCIe-6323": {"volts": [-10.0, 10.0], "encoders": True, "single_point": True, "watchdog": True},
    "USB-6212": {"volts": [-10.0, 10.0], "encoders": True, "single_point": False, "watchdog": False},
    "USB-6211": {"volts": [-10.0, 10.0], "encoders": True, "single_point": False, "watchdog": False},
    "cDAQ-9185": {"volts": [-10.0, 10.0], "encoders": True, "single_point": False, "watchdog": True},
    "USB-6001": {"volts": [-10.0, 10.0], "encoders": False, "single_point": False, "watchdog": False},
    "USB-6009": {"volts": [0.0, 5.0], "encoders": False, "single_point": False, "watchdog": False},
}
_CHANNELS = r"dev1/(ao[0-3]|ai[0-7]|_ao[0-3]_vs_aognd|ctr[0-3]|port[01]/line[0-7])"
_CHASSIS, _DO_LINES = 0x29B7, 0x2322  # attributes of a device
_TIMEOUT_PLACES = {"read_counter_scalar_u32": 1, "read_volts": 1, "write_analog_f64": 3, "write_digital_lines": 3}


class Refusal(Exception):
    """The driver's status code, and its text."""


@dataclass
class Task:
    owner: object
    kind: str = ""
    channels: list = field(default_factory=list)
    ranges: list = field(default_factory=list)
    terminals: dict = field(default_factory=dict)
    started: bool = False
    period_s: float | None = None
    device: str = ""  # a watchdog's
    zero: int = 0  # a counter's reading when it was started
    edge: int = -1  # the last that was read

    @property
    def resources(self):
        return {self.kind} if self.kind in ("ai", "watchdog") else set(self.channels)


class Card:
    """Dev1, wired to the simulated plant as the rig's [nidaq] says. Its time is virtual, unless `wall_clock`.

    A cDAQ-9185 is the chassis cDAQ1, with Dev1 as its module. One that is `simulated` acts as NI MAX's devices do.
    """

    def __init__(self, rig, product="PCIe-6323", *, wall_clock=False, seed=0, idle_volts=0.0, simulated=False):
        self.rig, self.wiring, self.product, self._can = rig, rig.file.nidaq, product, PRODUCTS[product]
        self.time = time if wall_clock else VirtualTime(rig.sample_time_s)
        self.metal, self.tasks, self.calls = Metal(rig, self.time, seed), {}, []
        self.volts = {channel.lower(): 0.0 for channel in self.wiring.outputs}
        self.written = []  # every voltage that an output was given, in order
        self.enabled = self.wiring.enable is None
        self.expired = False
        self.failing = {}  # a method's name, or "*", to how many more times it fails
        self.delays = {}  # likewise, to what it waits for first. One that fails also takes its timeout, if `is_slow`
        self.is_slow = False
        self.refusals = {}  # a kind of task, to the status code with which it does not start
        self._simulated, self._port_count = simulated, itertools.count()
        self._chassis = "cDAQ1" if product.startswith("cDAQ") else None
        self._idle_volts, self._handles, self._lock = idle_volts, itertools.count(1), threading.RLock()
        self._watchdog_due_s = self._watchdog_s = self._watchdog_level = None
        self._first_edge_s = self._edge_s = self._edge = None
        self._pending, self._latched = {}, None

    def call(self, owner, name, arguments):
        """Gives (status, result)."""
        if delay := self.delays.get(name, self.delays.get("*")):
            delay()
        if self.is_slow and (self.failing.get(name) or self.failing.get("*")):
            self.time.sleep(arguments[_TIMEOUT_PLACES[name]] if name in _TIMEOUT_PLACES else 0.2)
        with self._lock:
            self.catch_up()
            self.calls.append(name)
            try:
                for key in (name, "*"):
                    if self.failing.get(key) and name != "clear_task":
                        self.failing[key] -= 1
                        raise Refusal(-88705, "The specified device is not present or is not active in the system.")
                if self._chassis and self.expired and name.startswith(("start", "read", "write", "control")):
                    raise Refusal(-201478, "The watchdog timer of the chassis has expired.")
                return 0, getattr(self, name)(
                    *([owner] if name.endswith(("create_task", "task_ex")) else []), *arguments
                )
            except Refusal as refusal:
                return refusal.args

    def forget(self, owner):
        """The driver frees a dead process's tasks, and leaves the pins as they are."""
        with self._lock:
            self.catch_up()
            for handle in [handle for handle, task in self.tasks.items() if task.owner is owner]:
                if self.tasks.pop(handle).kind == "ai":
                    self._first_edge_s = None

    def motor(self):
        """What the motor gets now."""
        with self._lock:
            self.catch_up()
            return self.metal.efforts

    def catch_up(self):
        now_s = self.time.perf_counter()
        while True:
            edge_s = math.inf if self._first_edge_s is None else self._first_edge_s + (self._edge + 1) * self._edge_s
            due_s = self._watchdog_due_s or math.inf
            if min(edge_s, due_s) > now_s + 1e-9:
                break
            if due_s < edge_s:
                self.expired, self._watchdog_due_s = True, None
                self._set_line(self._watchdog_level == Level.HIGH.value, due_s)
            else:
                self._edge, self._latched = self._edge + 1, self.metal.sensors(edge_s)
                self.volts |= self._pending
                self._drive(edge_s)
        self.metal.sensors(now_s)

    def _drive(self, now_s):
        scales = np.broadcast_to(self.wiring.volts_per_effort, len(self.wiring.outputs)).tolist()
        efforts = [self.volts[c.lower()] / scale for c, scale in zip(self.wiring.outputs, scales, strict=True)]
        self.metal.drive(now_s, [effort * self.enabled + 0.0 for effort in efforts])

    def _set_line(self, level, now_s):
        self.enabled = level == (self.wiring.enable_level == "high")
        if self.enabled:
            self.metal.begin(now_s)
        self._drive(now_s)

    def _sensor(self, task, channel):
        """In the rig's units, with the sign that the wires give it."""
        wired = [name.lower() for name in self.wiring.sensors]
        if channel not in wired:
            return 0.0, 0
        clocked = task.period_s and self._latched is not None
        sensors, index = (
            self._latched if clocked else self.metal.sensors(self.time.perf_counter()),
            wired.index(channel),
        )
        return sensors[index] * self.rig.polarities[index], index

    def _count(self, task):
        value, index = self._sensor(task, task.channels[0])
        if self.wiring.encoder_a:
            place = [name.lower() for name in self.wiring.counters].index(task.channels[0])
            if task.terminals != {8605: f"/{self.wiring.encoder_a[place]}", 8606: f"/{self.wiring.encoder_b[place]}"}:
                return 0
        return round(value / self.rig.resolutions[index])

    def _await_edge(self, task, timeout):
        if task.period_s and (self._first_edge_s is None or task.edge == self._edge):
            edge_s = math.inf if self._first_edge_s is None else self._first_edge_s + (self._edge + 1) * self._edge_s
            if (wait_s := edge_s - self.time.perf_counter()) > timeout:
                raise Refusal(-200284, "Some or all of the samples requested have not yet been acquired.")
            self.time.sleep(max(0.0, wait_s))
            self.catch_up()
        task.edge = self._edge

    def _task(self, handle):
        if handle not in self.tasks:
            raise Refusal(-200088, "Task specified is invalid or does not exist.")
        return self.tasks[handle]

    def _running(self, handle):
        if not self._task(handle).started:
            raise Refusal(-200846, "Write or read cannot be performed when the task is not started.")
        return self.tasks[handle]

    def _add(self, handle, kind, channel, span=None):
        if not channel.lower().startswith("dev1/"):
            raise Refusal(-200220, "Device identifier is invalid.")
        is_internal = "_vs_" in channel and self.product.startswith("USB-600")
        if is_internal or not re.fullmatch(_CHANNELS, channel.lower()):
            raise Refusal(-200170, "Physical channel specified does not exist on this device.")
        task = self._task(handle)
        task.kind = kind
        task.channels.append(channel.lower())
        task.ranges.append(span)

    def _output_lines(self):
        port, count = (1, 4) if self.product == "USB-6211" else (0, 8)
        return [f"Dev1/port{port}/line{line}" for line in range(count)]

    # From here on, the driver's own functions.

    def get_system_info_attribute_string(self, attribute):
        return "cDAQ1, Dev1" if self._chassis else "Dev1"

    def get_device_attribute_string(self, device, attribute):
        if attribute == _CHASSIS and not self._chassis:
            raise Refusal(-200197, "Device does not support this property.")
        return {_CHASSIS: self._chassis, _DO_LINES: ", ".join(self._output_lines())}.get(attribute, self.product)

    def get_device_attribute_bool(self, device, attribute):
        return self._simulated

    def get_device_attribute_double_array(self, device, attribute):
        return self._can["volts"]

    def get_device_attribute_int32_array(self, device, attribute):
        if attribute == 12244:
            return [UsageTypeCI.COUNT_EDGES.value] + [UsageTypeCI.POSITION_ANGULAR_ENCODER.value] * self._can[
                "encoders"
            ]
        return [AcquisitionType.FINITE.value] + [SINGLE_POINT] * self._can["single_point"]

    def create_task(self, owner, name):
        self.tasks[handle := next(self._handles)] = Task(owner)
        return handle, True

    def get_task_attribute_string(self, handle, attribute):
        return f"task {handle}"

    def create_ao_voltage_chan(self, handle, channel, name, lowest, highest, units, scale):
        if not self._can["volts"][0] <= lowest < highest <= self._can["volts"][1]:
            raise Refusal(-200077, "Requested value is not a supported value for this property.")
        self._add(handle, "ao", channel, (lowest, highest))

    def create_ai_voltage_chan(self, handle, channel, name, terminals, lowest, highest, units, scale):
        if max(-lowest, highest) > 10:
            raise Refusal(-200077, "Requested value is not a supported value for this property.")
        self._add(handle, "ai", channel, (lowest, highest))

    def create_ci_ang_encoder_chan(self, handle, counter, name, decoding, z_enable, z_value, z_phase, units, *rest):
        if self._task(handle).channels:
            raise Refusal(-200147, "You can have only one counter input channel in a task.")
        assert (decoding, z_enable, units) == (EncoderType.X_4.value, False, AngleUnits.TICKS.value)
        self._add(handle, "ci", counter)

    def create_do_chan(self, handle, lines, name, grouping):
        if lines.lower() not in map(str.lower, self._output_lines()):
            raise Refusal(-200012, "Specified physical channel does not support digital output.")
        self._add(handle, "do", lines)

    def create_di_chan(self, handle, lines, name, grouping):
        self._add(handle, "di", lines)

    def set_chan_attribute_string(self, handle, channel, attribute, value):
        self._task(handle).terminals[attribute] = value

    def get_chan_attribute_string(self, handle, channel, attribute):
        """An encoder's terminal, which by default is a USB-6211's."""
        task = self._task(handle)
        pins = {"dev1/ctr0": (0, 1), "dev1/ctr1": (3, 2)}[task.channels[0]]
        return task.terminals.get(attribute, f"/Dev1/PFI{pins[attribute - 8605]}")

    def cfg_samp_clk_timing(self, handle, rate, source, edge, mode, samples):
        task = self._task(handle)
        if mode != SINGLE_POINT or not self._can["single_point"]:
            raise Refusal(-209857, "Hardware-timed single point is not supported.")
        if task.kind != "ai" and source.lower() != "/dev1/ai/sampleclock":
            raise Refusal(-200303, "External sample clock source must be specified for this application.")
        task.period_s = 1 / rate

    def start_task(self, handle):
        task, now_s = self._task(handle), self.time.perf_counter()
        if any(other.started and other.resources & task.resources for other in self.tasks.values()):
            raise Refusal(-50103, "The specified resource is reserved.")
        if code := self.refusals.get(f"clocked {task.kind}" if task.period_s else task.kind):
            raise Refusal(code, "The task's settings were found wanting as it was verified.")
        if task.kind == "watchdog" and task.device != (self._chassis or "Dev1"):
            raise Refusal(-200662, "Watchdog timer is not supported by this device.")
        if task.kind == "watchdog" and self._chassis and any(other.started for other in self.tasks.values()):
            raise Refusal(-201477, "A watchdog task cannot be reserved while other tasks are.")
        task.started = True
        if task.kind == "ci":
            task.zero = self._count(task)
        elif task.kind == "watchdog" and not self._simulated:
            self._watchdog_due_s = now_s + self._watchdog_s
        elif task.kind == "ai" and task.period_s:
            self._first_edge_s, self._edge_s, self._edge = now_s, task.period_s, -1

    def clear_task(self, handle):
        task = self._task(handle)
        del self.tasks[handle]
        if task.kind == "watchdog" and task.started:
            self._watchdog_due_s = None
        elif task.kind == "ai" and task.period_s:
            self._first_edge_s = self._latched = None
        elif task.kind == "ao":
            self._pending = {}  # a value that no edge has taken is lost

    def read_counter_scalar_u32(self, handle, timeout):
        task = self._task(handle)
        if not task.started or self._simulated:
            return 0  # the driver starts a stopped one for the read, from zero
        self._await_edge(task, timeout)
        return (self._count(task) - task.zero) % 2**32

    def read_volts(self, handle, timeout):
        task, volts = self._running(handle), []
        self._await_edge(task, timeout)
        analog = [name.lower() for name in self.wiring.analog_inputs]
        scales = dict(zip(analog, np.broadcast_to(self.wiring.units_per_volt or 1.0, len(analog)), strict=True))
        for channel, (lowest, highest) in zip(task.channels, task.ranges, strict=True):
            if channel.endswith("_vs_aognd"):
                volts.append(self.volts[channel.replace("/_", "/").removesuffix("_vs_aognd")])
            else:
                value = self._sensor(task, channel)[0] / scales.get(channel, 1.0) + self._idle_volts
                volts.append(min(highest, max(lowest, value)))
        return volts

    def read_levels(self, handle):
        if self._simulated:
            port = next(self._port_count)
            return [bool(port >> int(line[-1]) & 1) for line in self._running(handle).channels]
        wired, hit = [line.lower() for line in self.wiring.limit_switches], self.metal.plant.closed_switch()
        return [
            (wired.index(line) == hit) == (self.wiring.limit_level == "high") for line in self._running(handle).channels
        ]

    def write_analog_scalar_f64(self, handle, auto_start, timeout, value):
        self.write_analog_f64(handle, 1, auto_start, timeout, 0, [value])

    def write_analog_f64(self, handle, count, auto_start, timeout, layout, values):
        task = self._running(handle)
        self.written += map(float, values)
        if not all(lowest <= value <= highest for value, (lowest, highest) in zip(values, task.ranges, strict=True)):
            raise Refusal(-200561, "Attempted writing analog data that is too large or too small.")
        (self._pending if task.period_s else self.volts).update(zip(task.channels, map(float, values), strict=True))
        self._drive(self.time.perf_counter())

    def write_digital_lines(self, handle, count, auto_start, timeout, layout, levels):
        if self.expired:
            raise Refusal(-200678, "The watchdog timer has expired.")
        if self._running(handle).channels == [self.wiring.enable.lower()]:
            self._set_line(bool(levels[0]), self.time.perf_counter())

    def create_watchdog_timer_task_ex(self, owner, device, name, timeout):
        if not self._can["watchdog"]:
            raise Refusal(-200662, "Watchdog timer is not supported by this device.")
        self.tasks[handle := next(self._handles)], self._watchdog_s = Task(owner, "watchdog", device=device), timeout
        return handle, True

    def cfg_watchdog_do_expir_states(self, handle, lines, levels):
        assert lines.lower() == self.wiring.enable.lower()
        self._watchdog_level = levels[0]

    def control_watchdog_task(self, handle, action):
        self._running(handle)
        if action == WDTTaskAction.CLEAR_EXPIRATION.value:
            self.expired, self._watchdog_due_s = False, None
        elif self.expired:
            raise Refusal(-200644, "An expired watchdog timer cannot be reset.")
        elif not self._simulated:
            self._watchdog_due_s = self.time.perf_counter() + self._watchdog_s

    def get_watchdog_attribute_bool(self, handle, lines, attribute):
        return self.expired
