from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli.options import Json, Overwrite
from rtctl.cli.output import print_json, say, warn


def command(
    log: Annotated[Path, typer.Argument(metavar="RUN.mcap", help="A log from 'rtctl run'.")],
    controller: Annotated[
        Path | None, typer.Option(metavar="C.json", help="Show what this one would have commanded.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.csv", help="Write logged and replayed efforts.")
    ] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Prove that a log's efforts follow from its inputs, to the bit."""
    from rtctl.workflows.replay import replay

    found = replay(log, controller)
    warn(*found.notes, label="Note")
    if output:
        found.save(output, overwrite=overwrite)
    if json:
        fields = ("ticks", "identical", "first_difference", "largest_difference", "notes")
        print_json({name: getattr(found, name) for name in fields})
    elif (tick := found.first_difference) is None:
        say(f"{found.ticks} ticks replayed. Every effort is identical to the bit.")
    else:
        say(f"{found.ticks} ticks replayed. The efforts first differ at tick {tick}:")
        say(f"  logged   {found.logged[tick].tolist()}\n  replayed {found.commands[tick].tolist()}")
        say(f"The largest difference is {found.largest_difference:.4g}.")
    if not found.identical:
        raise typer.Exit(1)
