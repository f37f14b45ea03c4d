from dataclasses import asdict

import typer

from rtctl.cli.options import ControllerArgument, Json, RigArgument
from rtctl.cli.output import print_json, print_table


def command(rig: RigArgument, controller: ControllerArgument, json: Json = False) -> None:
    """Show stability, margins, noise and the worst case."""
    from rtctl.workflows.analyze import analyze

    found = analyze(rig, controller)
    print_json(asdict(found)) if json else print_table(asdict(found).items())
    if not found.stable:
        raise typer.Exit(1)
