from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import log_options
from rtctl.cli.options import Json, Overwrite
from rtctl.cli.output import print_json, say, warn


def command(
    log: log_options.LogArgument,
    controller: Annotated[
        Path | None, typer.Option(metavar="C.json", help="Show what this one would have commanded.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--out", metavar="OUT.csv", help="Write logged and replayed efforts.")
    ] = None,
    inputs: log_options.InputColumns = None,
    outputs: log_options.OutputColumns = None,
    setpoints: log_options.SetpointColumns = None,
    output_scale: log_options.OutputScale = "1",
    time: log_options.TimeColumn = None,
    sample_time: log_options.SampleTime = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Prove that a log's efforts follow from its inputs, to the bit."""
    from rtctl.studies.replay import replay

    log_options.refuse_to_replace(output, [log])
    found = replay(
        log,
        controller,
        inputs=inputs,
        outputs=outputs,
        setpoints=setpoints,
        output_scale=log_options.parse_factors(output_scale),
        time=time,
        sample_time=sample_time,
    )
    warn(*found.notes, label="Note")
    if output:
        found.save(output, overwrite=overwrite)
    if json:
        fields = ("ticks", "identical", "first_difference", "largest_difference", "notes")
        print_json({name: getattr(found, name) for name in fields})
    elif (tick := found.first_difference) is None:
        say(f"{found.ticks} ticks replayed. Every effort is identical to the bit.")
        if not found.identical:
            say("But the log is damaged, so the replay counts as failed.")
    else:
        say(f"{found.ticks} ticks replayed. The efforts first differ at tick {tick}:")
        say(f"  logged   {found.logged[tick].tolist()}\n  replayed {found.commands[tick].tolist()}")
        say(f"The largest difference is {found.largest_difference:.4g}.")
    if not found.identical:
        raise typer.Exit(1)
