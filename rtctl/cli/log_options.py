"""Options of the commands that read other tools' logs."""

from pathlib import Path
from typing import Annotated

import typer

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
