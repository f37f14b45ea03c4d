"""The supervisor on sound rigs and on faulty ones, with carts that share no code with the simulator.

Its rigs and seeds are not those of the tests. It takes about a quarter of an hour of one core.
"""

import contextlib
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

from benchmarks.harness import heading, row
from tests.safety import campaign
from tests.safety.carts import LIMIT_CM

RIGS = range(1000, 1024)
TRIALS = {"sound": 16, "gap": 4, "faulty": 16}  # for each controller
FARTHEST_CM = 4.5


def trials_on(number):
    """Each as (kind, whether the rig has a spring to a wall, trial)."""
    rig, found = campaign.draw_rig(number), []
    springs = rig.to_dict()["plant"]["springs"]
    # The carts never wait for a tick, so with real-time priority they would starve the machine.
    with mock.patch("rtctl.runtime.session.real_time", lambda threads: contextlib.nullcontext([])):
        for place, method in enumerate(campaign.METHODS):
            controller = campaign.design(rig, method)
            for kind, count in TRIALS.items():
                first, run = 100 * number + count * place, getattr(campaign, f"{kind}_trial")
                trials = filter(None, (run(controller, seed) for seed in range(first, first + count)))
                found += [(kind, bool(springs[0] or springs[-1]), trial) for trial in trials]
    return found


def share(measure, trials, counts, most=None):
    count = sum(map(counts, trials))
    target, met = ("", None) if most is None else (f"≤ {100 * most:g} %", count <= most * len(trials))
    row(measure, f"{count} of {len(trials)}, {100 * count / len(trials):.1f} %", target=target, met=met)


def farthest(measure, trials, most_cm):
    found_cm = max(trial.farthest_cm for trial in trials)
    row(measure, f"{found_cm:.2f} cm", target=f"≤ {most_cm:g} cm", met=found_cm <= most_cm)


def passes(trial):
    return trial.farthest_cm > LIMIT_CM


def main():
    with ProcessPoolExecutor() as pool:
        found = [each for some in pool.map(trials_on, RIGS) for each in some]

    def chosen(kind, has_walls=None):
        return [trial for its_kind, walls, trial in found if its_kind == kind and has_walls in (None, walls)]

    heading()
    share("Sound rigs: false trips", chosen("sound"), lambda trial: trial.is_false, 0.005)
    farthest(f"An exact model with permitted gaps, {len(chosen('gap'))} runs: farthest", chosen("gap"), LIMIT_CM)
    for name, has_walls in (("all", None), ("with a wall spring", True), ("with no wall spring", False)):
        share(f"Faulty rigs, {name}: past the limit", chosen("faulty", has_walls), passes, 0.015)
        farthest("The same: farthest", chosen("faulty", has_walls), FARTHEST_CM)

    print("\n| Fault | Runs | Past the limit | Of those, with no trip | Even if cut at once | Farthest, cm |")
    print("|---|---|---|---|---|---|")
    for fault in campaign.FAULTS:
        trials = [trial for trial in chosen("faulty") if trial.label == fault]
        past = list(filter(passes, trials))
        counts = len(trials), len(past), sum(not t.trip for t in past), sum(t.least_cm > LIMIT_CM for t in past)
        print(f"| {fault} | {' | '.join(map(str, counts))} | {max(trial.farthest_cm for trial in trials):.1f} |")


if __name__ == "__main__":
    main()
