"""The rules of the protocol, on Python's device and on the C firmware."""

from dataclasses import replace
from zlib import crc32

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from firmware_bridge import messages
from firmware_bridge.frames import Decoder, encode
from firmware_bridge.messages import (
    ARM,
    COMMAND,
    FEED,
    INT32_MAX,
    LOAD,
    LOAD_HEAD,
    READ,
    ROUTE,
    STOP,
    TICK,
    TICK_NUMBER,
    UPLOAD,
    UPLOAD_HEAD,
    Fault,
    Identity,
    Refusal,
    State,
)
from rtctl.controller.integer.program import Instruction, IntegerProgram, Operation
from rtctl.fixed_point.quantise import quantise
from tests.controller.integer_support import controllers, wild_inputs
from tests.firmware_bridge.devices import MS, PythonDevice, identity
from tests.support import SAMPLES

# u = 3·(r − y) + half of the effort that was last applied.
SMALL = IntegerProgram(
    16,
    4,
    (0,),
    (0,),
    (
        Instruction(Operation.MULTIPLY, 0, 3, 1, 2),
        Instruction(Operation.MULTIPLY, 1, 1, 3),
        Instruction(Operation.COMMAND),
    ),
    (),
).to_bytes()
number = TICK_NUMBER.pack


def load(device, program, routes=((1, -1),)):
    for offset in range(0, len(program), 200):
        device.say(UPLOAD, UPLOAD_HEAD.pack(offset) + program[offset : offset + 200])
    return device.status(LOAD, LOAD_HEAD.pack(len(program), crc32(program)) + b"".join(ROUTE.pack(*r) for r in routes))


def push(device, count):
    return device.say(COMMAND, device.layouts.command.pack(count))


def feed(device, first, *entries):
    return device.say(FEED, number(first) + np.array(entries, "<i4").tobytes())


@pytest.fixture
def pushing(make_device):
    device = make_device(identity())
    device.configure()
    device.say(ARM, number(0))
    push(device, 500)
    assert device.outputs == [500]
    return device


def test_nothing_moves_until_it_is_armed(make_device):
    device = make_device(identity())
    assert device.status(ARM, number(0)).refusal == Refusal.STATE
    push(device, 500)
    device.configure()
    push(device, 500)
    assert device.outputs == [0]


def test_the_watchdog_switches_off_on_time_and_until_it_is_armed_again(pushing):
    pushing.now_ns = 100 * MS
    pushing.say(READ, number(10))
    assert pushing.outputs == [500]
    pushing.now_ns += 1000
    assert pushing.exchange()
    push(pushing, 500)
    assert pushing.status(ARM, number(0)).fault == Fault.WATCHDOG
    assert pushing.outputs == [0]
    pushing.configure()
    pushing.say(ARM, number(0))
    push(pushing, 7)
    assert pushing.outputs == [7]


def test_the_watchdog_keeps_time_when_the_microseconds_wrap(make_device):
    device = make_device(identity())
    device.now_ns = (2**32 - 50_000) * 1000
    device.configure()
    device.say(ARM, number(0))
    device.now_ns += 99 * MS
    assert device.status().state == State.ARMED
    device.now_ns += 2 * MS
    assert device.status().state == State.STOPPED


@pytest.mark.parametrize(
    ("sensors", "switch", "fault"), [([1000, -1001], None, Fault.TRAVEL), ([0, 0], 1, Fault.SWITCH)]
)
def test_it_keeps_its_limits_without_being_asked(pushing, sensors, switch, fault):
    pushing.sensors, pushing.switch = sensors, switch
    ((_, _, payload),) = Decoder().feed(pushing.exchange())
    status = pushing.layouts.unpack_status(payload)
    assert (status.fault, status.channel, pushing.outputs) == (fault, 1, [0])


def test_commands_are_clipped(pushing):
    push(pushing, -(2**31))
    assert pushing.outputs == [-2000]
    pushing.configure(effort=INT32_MAX)
    assert pushing.outputs == [0]
    pushing.say(ARM, number(0))
    push(pushing, 2**15)
    assert pushing.outputs == [2**15 - 1]


def test_a_repeated_or_overtaken_command_neither_acts_nor_feeds_the_watchdog(pushing):
    pushing.now_ns = 90 * MS
    for sequence in (pushing.sequence, pushing.sequence - 1):
        pushing.exchange(encode(COMMAND, sequence, pushing.layouts.command.pack(9)))
    assert pushing.outputs == [500]
    pushing.now_ns = 101 * MS
    assert pushing.status().fault == Fault.WATCHDOG


def test_only_a_simulator_goes_in_lock_step(make_device):
    assert make_device(identity(simulator=False)).configure(lock_step=True).refusal == Refusal.VALUE


def test_its_own_loop_runs_on_its_timer_until_the_heartbeat_stops(make_device):
    device = make_device(identity())
    device.configure()
    load(device, SMALL)
    feed(device, 0, *[(10, 100, 0)] * 15)
    device.say(ARM, number(1000))
    assert device.outputs == [130]
    device.sensors, device.now_ns = [0, 4], 10 * MS - 1000
    assert device.exchange() == b""
    device.now_ns = 10 * MS
    ((kind, _, record),) = Decoder().feed(device.exchange())
    assert (kind, device.layouts.tick.unpack(record)) == (TICK, (1, 0, 0, 4, 3 * 14 + 15 + 100))
    assert device.say(messages.RESEND, number(1))[0][2] == record
    device.now_ns = 101 * MS
    assert (device.status().fault, device.outputs) == (Fault.WATCHDOG, [0])


def test_a_damaged_or_unsuitable_program_is_refused(make_device):
    device = make_device(identity())
    device.configure()
    for program, routes in ((SMALL[:-1], [(0, 1)]), (SMALL, [(2, 1)]), (SMALL, [(0, 2)]), (SMALL, [(0, 1), (1, 1)])):
        assert load(device, program, routes).refusal == Refusal.VALUE
    assert device.status(LOAD, LOAD_HEAD.pack(len(SMALL), crc32(SMALL) ^ 1) + ROUTE.pack(0, 1)).refusal == Refusal.VALUE
    assert device.status(UPLOAD, UPLOAD_HEAD.pack(16_412) + b"x").refusal == Refusal.VALUE
    assert device.status(ARM, number(5)).refusal == Refusal.STATE


def test_on_hardware_arming_zeroes_the_encoders_and_gates_the_amplifier(make_c_device):
    board = make_c_device(identity(simulator=False))
    board.configure()
    board.sensors = [INT32_MAX, -70]
    assert not board.amplifier_on
    board.say(ARM, number(0))
    board.sensors = [-INT32_MAX, -75]
    assert board.layouts.sample.unpack(board.say(READ, number(0))[0][2]) == (2, -5)
    assert board.amplifier_on
    board.say(STOP)
    assert not board.amplifier_on


def test_on_hardware_a_late_tick_is_reported_and_a_missed_one_stops_the_loop(make_c_device):
    board = make_c_device(identity(simulator=False))
    board.configure()
    load(board, SMALL)
    feed(board, 0, *[(10, 0, 0)] * 5)
    board.say(ARM, number(5))
    board.now_ns = 14 * MS
    assert board.layouts.tick.unpack(Decoder().feed(board.exchange())[0][2])[:2] == (1, 4000)
    board.now_ns = 25 * MS
    board.exchange()
    assert (board.status().fault, board.outputs) == (Fault.OVERRUN, [0])


PWM = identity(bits=8, simulator=False, one_sided=1)


def test_each_channel_keeps_its_own_limits_and_only_an_absolute_sensor_is_left_unzeroed(make_device):
    device = make_device(PWM, off=10)
    device.configure()
    device.set_sensor(0, 0, 263, absolute=True, preset=71)
    device.set_sensor(1, -900, -5, preset=-40)
    for wrong in (device.set_output(0, 11, 200), device.set_output(1, 0, 200), device.set_sensor(0, 5, 4)):
        assert wrong.refusal == Refusal.VALUE
    device.set_output(0, 10, 1000)
    device.sensors = [150, 7000]
    device.say(ARM, number(0))
    assert device.set_output(0, 0, 20).refusal == Refusal.STATE
    device.sensors = [263, 7035]
    assert device.layouts.sample.unpack(device.say(READ, number(0))[0][2]) == (263, -5)
    for count, output in ((3, 10), (200, 200), (256, 255)):
        push(device, count)
        assert device.outputs == [output]
    device.sensors = [263, 7036]
    device.exchange()
    assert (device.status().fault, device.status().channel) == (Fault.TRAVEL, 1)


@pytest.mark.parametrize("loop_ticks", [0, 3], ids=["plain", "its own loop"])
def test_every_kind_of_stop_leaves_the_effort_that_is_off(make_device, loop_ticks):
    device = make_device(PWM, off=10)
    device.exchange()
    assert device.outputs == [10]

    def wait(ticks, step=1):
        for _ in range(0, ticks, step):
            device.now_ns += step * 10 * MS
            device.exchange()

    stops = [
        (Fault.NONE, lambda: device.say(STOP)),
        (Fault.NONE, device.configure),
        (Fault.NONE, device.reset),
        (Fault.TRAVEL, lambda: setattr(device, "sensors", [1001, 0])),
        (Fault.SWITCH, lambda: setattr(device, "switch", 0)),
        (Fault.WATCHDOG, lambda: wait(11, step=11)),
    ]
    if loop_ticks:
        stops.append((Fault.NONE, lambda: wait(loop_ticks)))
    if loop_ticks and not isinstance(device, PythonDevice):  # which is never late
        stops.append((Fault.OVERRUN, lambda: wait(2, step=2)))
    for fault, stop in stops:
        device.sensors, device.switch = [0, 0], None
        device.configure()
        load(device, SMALL)
        feed(device, 0, *[(10, 100, 0)] * 3)
        device.say(ARM, number(loop_ticks))
        push(device, 130)
        assert device.outputs == [130]
        stop()
        device.exchange()
        assert (device.status().fault, device.outputs) == (fault, [10])


@pytest.mark.parametrize(("version", "who", "off"), [(1, identity(), 0), (2, PWM, 10)], ids=["1", "2"])
def test_the_stored_conversation_of_each_version_still_holds(make_device, version, who, off):
    """Only IDENTITY has changed its form, and the host still reads the old one."""
    device, lines = make_device(who, off), (SAMPLES / f"protocol-v{version}.txt").read_text().splitlines()
    said = []
    for line in filter(None, (line.partition("#")[0].strip() for line in lines)):
        if line.startswith("sensors"):
            device.sensors = [int(word) for word in line.split()[1:]]
        elif line.startswith(">"):
            assert not said
            said = list(device.exchange(bytes.fromhex(line[1:])))
        else:
            frame = list(bytes.fromhex(line[1:]))
            ((kind, sequence, payload),) = Decoder().feed(bytes(frame))
            if kind == messages.IDENTITY and version < messages.VERSION:
                old = replace(who, version=version)
                assert Identity.unpack(payload) == (old, 0) and old.pack(0) == payload
                frame = list(encode(kind, sequence, who.pack(0)))
            assert said[: len(frame)] == frame
            del said[: len(frame)]
    assert not said and device.status().state == State.STOPPED


counts = st.integers(-1200, 1200) | st.sampled_from([-(2**31), INT32_MAX])
ticks = st.integers(0, 14) | st.just(2**32 - 1)
steps = st.one_of(
    st.tuples(st.just("say"), st.sampled_from([ARM, READ, messages.RESEND]), ticks.map(number)),
    st.tuples(st.just("say"), st.integers(0, 14), st.binary(max_size=30)),
    st.tuples(st.just("push"), counts),
    st.tuples(st.just("feed"), ticks, st.lists(st.tuples(counts, counts, counts), max_size=6)),
    st.tuples(st.just("wait"), st.sampled_from([1, 10, 35, 101, 10_001])),
    st.tuples(st.just("move"), st.lists(counts, min_size=2, max_size=2), st.sampled_from([None] * 8 + [1])),
    st.tuples(st.just("renumber"), st.sampled_from([-2, -1, 32_766, 32_767])),
)


channels = st.lists(
    st.tuples(st.just(messages.SENSOR), st.tuples(st.integers(0, 2), st.integers(0, 2), counts, counts, counts))
    | st.tuples(st.just(messages.OUTPUT), st.tuples(st.sampled_from([0, 0, 1]), counts, counts)),
    max_size=3,
)


@pytest.mark.parametrize(("who", "off"), [(identity(), 0), (identity(bits=8, one_sided=1), 10)], ids=["signed", "PWM"])
def test_the_firmware_answers_any_conversation_as_python_does(make_c_device, who, off):
    pair = PythonDevice(who, off), make_c_device(who, off)
    layouts = {messages.SENSOR: pair[0].layouts.sensor, messages.OUTPUT: pair[0].layouts.output}

    @settings(max_examples=100)
    @given(st.booleans(), st.sampled_from([None, 0, 12]), channels, st.lists(steps, min_size=4, max_size=25))
    def check(lock_step, loop_ticks, settings_of_channels, conversation):
        heard = []
        for device in pair:
            device.reset()
            device.sensors, device.switch, device.sequence = [0, 0], None, 0
            said = [device.configure(lock_step=lock_step), load(device, SMALL), feed(device, 0, (5, 6, 7), (8, 9, 1))]
            said += [device.say(kind, layouts[kind].pack(*fields)) for kind, fields in settings_of_channels]
            said += [] if loop_ticks is None else [device.say(ARM, number(loop_ticks))]
            heard.append(said + [(_take(device, *step), device.outputs) for step in conversation])
        assert heard[0] == heard[1]

    check()


def _take(device, action, *details):
    if action == "say":
        return device.say(*details)
    if action == "push":
        return push(device, *details)
    if action == "feed":
        return feed(device, details[0], *details[1])
    if action == "wait":
        device.now_ns += details[0] * MS
    elif action == "move":
        device.sensors, device.switch = details
    else:
        device.sequence += details[0]
    return device.exchange()


@pytest.mark.slow
def test_uploaded_controllers_agree_with_python_on_a_million_inputs(make_c_device):
    """The measurements come as output disturbances, and the loads vary the applied efforts."""
    devices, tried = {p: make_c_device(identity(outputs=p, bits=32)) for p in (1, 2)}, []

    @settings(max_examples=8, phases=[Phase.generate])
    @given(controllers(), st.sampled_from(["carry", "nearest", "floor"]), st.integers(0, 2**32))
    def check(controller, rounding, seed):
        integer, p = quantise(controller, rounding=rounding, check=False), controller.rig.n_outputs
        device, limit = devices[p], 2**15 if len(tried) % 2 else INT32_MAX
        signals = wild_inputs(np.random.default_rng(seed), 42_000 // p, 3 * p).clip(-INT32_MAX).astype("<i4")
        device.configure(lock_step=True, effort=limit)
        assert load(device, integer.to_bytes(), [(i, 1) for i in range(p)]).refusal == Refusal.NONE
        device.say(ARM, number(len(signals)))
        feeds = [number(k) + signals[k : k + 9].tobytes() for k in range(0, len(signals), 9)]
        frames = [encode(FEED, sequence, payload) for sequence, payload in enumerate(feeds, device.sequence + 1)]
        device.sequence += len(frames)
        said = b"".join(device.exchange(b"".join(frames[i : i + 200])) for i in range(0, len(frames), 200))
        records = np.frombuffer(b"".join(record[2] for record in Decoder().feed(said)), "<i4").reshape(-1, 4 + p)

        stepper, expected = integer.count_stepper(), []
        for setpoints, loads, measured in signals.reshape(-1, 3, p).tolist():
            drives = [
                max(-limit, min(limit, u + d)) for u, d in zip(stepper.output(setpoints, measured), loads, strict=True)
            ]
            stepper.update([max(-INT32_MAX, min(INT32_MAX, v - d)) for v, d in zip(drives, loads, strict=True)])
            expected.append(drives)
        assert np.array_equal(records[:, 4:], expected)
        tried.append(signals)

    check()
    assert sum(signals.size for signals in tried) >= 1_000_000
    assert {signals.shape[1] for signals in tried} == {3, 6}
