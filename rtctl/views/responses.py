"""Outputs and efforts against time."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from rtctl.logs.reader import Log
from rtctl.views.style import COLOURS, labelled, new_figure, plain


def response_figure(runs: Mapping[str, Log], title: str = "") -> Figure:
    """Runs of one rig over each other, by name: a panel for each output, then one for each effort."""
    rig = next(iter(runs.values())).rig
    figure, axes = new_figure(rig.n_outputs + rig.n_inputs)
    outputs, efforts = axes[: rig.n_outputs], axes[rig.n_outputs :]
    for number, (name, log) in enumerate(runs.items()):
        colour = COLOURS[number % len(COLOURS)]
        dashes = "--" if log.law and log.law.integer else "-"
        for channel, panel in enumerate(outputs):
            panel.plot(log["t"], log.signal("y")[:, channel], dashes, color=colour, linewidth=1.3, label=plain(name))
            if log.signal("r").any():
                label = None if number else "set-point"
                panel.step(log["t"], log.signal("r")[:, channel], ":", where="post", color="grey", label=label)
        for channel, panel in enumerate(efforts):
            panel.step(log["t"], log.signal("u")[:, channel], dashes, where="post", color=colour, linewidth=0.9)
    for panels, quantity, unit in ((outputs, "Output", rig.sensor_unit), (efforts, "Effort", rig.effort_unit)):
        for channel, panel in enumerate(panels):
            panel.set_ylabel(labelled(f"{quantity} {channel + 1}" if len(panels) > 1 else quantity, unit))
    axes[0].legend(loc="upper right", frameon=False)
    axes[0].set_title(plain(title), loc="left")
    axes[-1].set_xlabel(labelled("Time", rig.time_unit))
    return figure
