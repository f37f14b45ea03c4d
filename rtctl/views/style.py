"""What every figure shares. Figures are made without pyplot, so they need no screen and leave no global state."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtctl.errors import InputError
from rtctl.files import PathLike, new_file

FIGURE_FORMATS = ("png", "svg", "pdf")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")


def new_figure(rows: int = 1, columns: int = 1, *, share_x: bool = True) -> tuple[Figure, list[Axes]]:
    """The axes come row by row."""
    figure = Figure(figsize=(4.5 + 4 * min(columns, 2), 1.2 + 2.5 * rows), layout="constrained")
    axes: list[Axes] = list(figure.subplots(rows, columns, sharex="col" if share_x else False, squeeze=False).flat)
    for each in axes:
        each.set_prop_cycle(color=COLOURS)
        each.grid(alpha=0.3)
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics or as a hidden legend entry."""
    return text.replace("$", r"\$").lstrip("_")


def labelled(quantity: str, unit: str) -> str:
    return plain(f"{quantity} ({unit})" if unit else quantity)


def save_figure(figure: Figure, path: PathLike, *, overwrite: bool = False) -> None:
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in FIGURE_FORMATS:
        raise InputError(f"{path}: a figure's name must end in .png, .svg or .pdf.")
    with new_file(path, overwrite=overwrite) as scratch:
        figure.savefig(scratch, format=kind, dpi=130)
