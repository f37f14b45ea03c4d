"""Identifying seeded servos and carts with friction from closed-loop logs: python -m benchmarks.servos [FIRST [COUNT]]

The plants share no code with rtctl. They have what its model lacks: a breakaway force that fades with speed, a
winding's lag, and on some a wandering load. python-control judges the default design on the true plant.
"""

import math
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import control
import numpy as np

import rtctl

SUBSTEPS = 10
TOLERANCE = 0.15


@dataclass(frozen=True)
class Servo:
    """gain/(s·(time_constant·s + 1)·(lag·s + 1)). Friction, offset and load are shares of the effort's limit."""

    kind: str
    gain: float
    time_constant: float
    lag: float
    period: float
    late_ticks: int
    limit: float
    friction: float
    breakaway: float
    offset: float
    load: float


def draw(random: np.random.Generator) -> Servo:
    def between(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    kind = str(random.choice(["servo", "cart"]))
    time_constant = between(0.03, 0.5) if kind == "servo" else between(0.3, 1.5)
    period = float(f"{time_constant / (between(8, 60) if kind == 'servo' else between(50, 150)):.1g}")
    return Servo(
        kind,
        gain=between(0.2, 40) * random.choice([1, 1, 1, -1]),
        time_constant=time_constant,
        lag=period * between(0.1, 1),
        period=period,
        late_ticks=int(random.random() < 0.3),
        limit=float(random.choice([5, 10, 24, 255])),
        friction=between(0.02, 0.2),
        breakaway=random.uniform(1, 1.4),
        offset=random.uniform(-0.02, 0.02),
        load=0.005 * (random.random() < 0.3),
    )


def logged(servo: Servo, random: np.random.Generator) -> tuple[str, dict[str, np.ndarray]]:
    """Under a P, PD or PID controller. Half of the logs lack the set-point, and a third hold the unclipped demand."""
    period, tau, rows = servo.period, servo.time_constant, int(random.integers(1200, 2500))
    crossover = min(random.uniform(1, 3) / tau if servo.kind == "servo" else random.uniform(4, 10) / tau, 0.12 / period)
    kp = crossover * math.hypot(1, crossover * tau) / servo.gain
    kd = 0.0 if crossover * tau < 1.5 else kp / crossover
    kp, kd = (kp, kd) if not kd else (kp / 1.4, kd / 1.4)
    ki = kp * crossover / 10 * (random.random() < 0.4)
    size, times = random.uniform(0.4, 1.5) * servo.limit / abs(kp), period * np.arange(rows)
    shape = str(random.choice(["steps", "square", "sines", "sweep"]))
    hold = int(np.clip(random.uniform(5, 10) / crossover / period, 20, rows / 5))
    setpoints = (
        size
        * {
            "steps": random.uniform(-0.8, 0.8, rows // hold + 1).repeat(hold)[:rows],
            "square": 0.5 * np.sign(np.sin(np.pi * (np.arange(rows) + 0.5) / hold)),
            "sines": sum(
                0.4 * np.sin(crossover * share * random.uniform(0.8, 1.2) * times) for share in (0.15, 0.5, 1.3)
            ),
            "sweep": 0.6 * np.sin(crossover * (0.1 + times / times[-1]) * times),
        }[shape]
    )
    count, noise = size / random.uniform(200, 3000), size * random.uniform(0, 0.003)
    step_s, friction = period / SUBSTEPS, servo.friction * servo.limit
    creep = 0.02 * abs(servo.gain) * servo.limit * min(1, 1 / (crossover * tau))  # the speed at which breakaway fades
    position = speed = force = integral = slope = last = load = 0.0
    queue, demands, readings = [0.0] * servo.late_ticks, [], []
    for setpoint in setpoints.tolist():
        reading = count * round((position + noise * random.normal()) / count)
        slope += 0.4 * ((reading - last) / period - slope)
        demand, last = kp * (setpoint - reading) + integral - kd * slope, reading
        integral += ki * period * (setpoint - reading) * (abs(demand) < servo.limit)
        demands.append(demand)
        readings.append(reading)
        queue.append(min(max(demand, -servo.limit), servo.limit))
        load += -load / 100 + servo.load * random.normal() / math.sqrt(50)
        effort = queue.pop(0) + (servo.offset + load) * servo.limit
        for _ in range(SUBSTEPS):
            force += (effort - force) * -math.expm1(-step_s / servo.lag)
            grip = friction * (1 + (servo.breakaway - 1) * math.exp(-((speed / creep) ** 2)))
            free, taken = speed + step_s * (servo.gain * force - speed) / tau, step_s * abs(servo.gain) * grip / tau
            following = 0.0 if abs(free) <= taken else free - math.copysign(taken, free)
            position, speed = position + step_s * (speed + following) / 2, following
    efforts = np.array(demands) if random.random() < 1 / 3 else np.clip(demands, -servo.limit, servo.limit)
    columns = {"t": times, "u": efforts, "y": np.array(readings)}
    return shape, columns | ({"r": setpoints} if random.random() < 0.5 else {})


def is_stable_on(servo: Servo, controller: rtctl.Controller) -> bool:
    plant = control.ss(control.tf([servo.gain], np.polymul([servo.time_constant, 1, 0], [servo.lag, 1])))
    sampled = control.c2d(plant, servo.period) * control.tf([1], [1] + [0] * servo.late_ticks, servo.period)
    feedback = controller.to_control()[0, 1]
    feedback = control.ss(feedback.A, feedback.B, feedback.C, feedback.D, servo.period)
    return bool(np.abs(control.feedback(sampled, feedback, sign=1).poles()).max() < 1)


def trial(seed: int, folder: Path) -> dict[str, bool]:
    random = np.random.default_rng(seed)
    shape, columns = logged(servo := draw(random), random)
    path = folder / f"{seed}.csv"
    np.savetxt(path, np.column_stack([*columns.values()]), "%.7g", ",", header=",".join(columns), comments="")
    started = time.process_time()
    found = rtctl.identify_rig(path)
    spent_s, plant = time.process_time() - started, found.rig.to_dict()["plant"]
    integrates = found.time_constants.count(math.inf) == 1 and len(found.time_constants) > 1
    gain = plant["num"][-1] / plant["den"][-2] / servo.gain if integrates else math.nan
    tau = found.time_constants[1] / servo.time_constant if integrates else math.nan
    friction = plant.get("friction", 0.0) / (servo.friction * servo.limit)
    try:
        is_stable = is_stable_on(servo, rtctl.design_controller(found.rig))
    except rtctl.RtctlError:
        is_stable = bool(found.doubts)  # a model with no doubt must give a design
    is_close, is_noticed = max(abs(gain - 1), abs(tau - 1)) <= TOLERANCE, "controller ran" in " ".join(found.notes)
    flags = {"missed": not is_close, "doubted": bool(found.doubts), "unstable": not is_stable, "noticed": is_noticed}
    print(
        f"{seed:5} {servo.kind:5} {shape:6} {found.model:8} fit {found.fit[0]:5.1f}  over the truth: gain {gain:.2f}, "
        f"time constant {tau:.2f}, friction {friction:.2f}  {spent_s:.1f} s",
        *(name for name, is_so in flags.items() if is_so),
        flush=True,
    )
    return flags | {"untold": "r" not in columns}


def main(first: int = 1000, count: int = 40) -> None:
    with tempfile.TemporaryDirectory() as folder:
        trials = [trial(seed, Path(folder)) for seed in range(first, first + count)]
    trusted, untold = [t for t in trials if not t["doubted"]], [t for t in trials if t["untold"]]
    print(f"Gain and time constant within 15 %: {sum(not t['missed'] for t in trials)} of {count}; target 90 %")
    print(
        f"With no doubt: {len(trusted)}. Of those, unstable by default: {sum(t['unstable'] for t in trusted)}; target 0"
    )
    print(f"Feedback noticed in logs with no set-point: {sum(t['noticed'] for t in untold)} of {len(untold)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
