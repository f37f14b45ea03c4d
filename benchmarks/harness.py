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


def spread(values, unit=""):
    """The median of some rounds, and their range."""
    figures = statistics.median(values), min(values), max(values)
    median, least, most = (f"{x:.3g}" if abs(x) < 999 else f"{x:.0f}" for x in figures)
    return f"{median}{unit} ({least} to {most})"


def heading():
    print("| Measure | rtctl | Peer | Ratio | Target | Met |\n|---|---|---|---|---|---|", flush=True)


def row(measure, ours, peer="", ratio=None, target="", met=None):
    verdict = "" if met is None else "yes" if met else "**no**"
    ratio = ratio if isinstance(ratio, str) else "" if ratio is None else f"{ratio:.3g}"
    print(f"| {measure} | {ours} | {peer} | {ratio} | {target} | {verdict} |", flush=True)
