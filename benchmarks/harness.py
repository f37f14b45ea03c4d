"""What the benchmarks share. Each prints a Markdown table, and compares with a peer measured in the same run."""

import statistics
import time


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def interleaved(contenders, rounds=5):
    """The median of each contender's results. They take turns, so a slow spell of the machine hits all alike."""
    results = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, measure in contenders.items():
            results[name].append(measure())
    return {name: statistics.median(values) for name, values in results.items()}


def heading():
    print("| Measure | rtctl | Peer | Ratio | Target | Met |\n|---|---|---|---|---|---|", flush=True)


def row(measure, ours, peer="", ratio=None, target="", met=None):
    verdict = "" if met is None else "yes" if met else "**no**"
    print(
        f"| {measure} | {ours} | {peer} | {'' if ratio is None else f'{ratio:.3g}'} | {target} | {verdict} |",
        flush=True,
    )
