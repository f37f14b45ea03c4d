"""Options of the commands that read other tools' logs."""

from pathlib import Path
from typing import Annotated

import typer

from rtctl.errors import InputError

LOG_HELP = "An rtctl log, ECP Executive export, .lvm, .tdms, .mat, .xlsx or delimited text."

LogArgument = Annotated[Path, typer.Argument(metavar="LOG", help=LOG_HELP)]
TimeColumn = Annotated[
    str | None, typer.Option("--time", metavar="COLUMN", help="The time column, or 'none'.  [default: found by name]")
]
SampleTime = Annotated[float | None, typer.Option(metavar="SECONDS", help="Where the log has none, or a wrong one.")]
InputColumns = Annotated[
    list[str] | None,
    typer.Option("--input", metavar="COLUMN", help="The plant's input, by name or number. Repeat it, or use commas."),
]
OutputColumns = Annotated[
    list[str] | None, typer.Option("--output", metavar="COLUMN", help="The plant's output, likewise.")
]
SetpointColumns = Annotated[
    list[str] | None, typer.Option("--setpoint-column", metavar="COLUMN", help="The set-point, likewise.")
]
OutputScale = Annotated[
    str, typer.Option(metavar="FACTOR[,...]", help="Multiplies the outputs, as from counts to metres.")
]


def refuse_to_replace(out: Path | None, logs: list[Path]) -> None:
    """Even --overwrite must not cost a measurement."""
    if out and out.exists() and any(log.exists() and log.samefile(out) for log in logs):
        raise InputError(f"{out} is the log itself. Choose another name.")


def parse_factors(text: str) -> list[float]:
    try:
        return [float(factor) for factor in text.split(",")]
    except ValueError:
        raise InputError(f"--output-scale {text}: give a number, or one for each output with commas between.") from None
