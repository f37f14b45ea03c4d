from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli.options import Json, Overwrite, RigArgument
from rtctl.cli.output import print_json, print_table, say, warn


def command(
    rig: RigArgument,
    output: Annotated[Path, typer.Option("-o", "--out", metavar="DIR", help="The sketch's folder, which names it.")],
    board: Annotated[str, typer.Option(help="uno, mega, or generic for an ESP32, a Pico or a Nucleo.")] = "uno",
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Write an Arduino sketch for the rig, and print its wiring."""
    from rtctl.arduino.sketch import write_sketch

    sketch = write_sketch(rig, board, output, overwrite=overwrite)
    warn(*sketch.warnings)
    if json:
        chips = {
            chip: {
                "wiring": [wire._asdict() for wire in sketch.wiring[chip]],
                "stack_bytes": memory.stack_bytes,
                "instructions": memory.instructions,
                "queue_ticks": memory.queue_ticks,
            }
            for chip, memory in sketch.memory.items()
        }
        pwm = sketch.pwm and {"frequency_hz": sketch.pwm.frequency_hz, "steps": sketch.pwm.steps}
        print_json({"sketch": sketch.path, "chips": chips, "pwm": pwm, "warnings": sketch.warnings})
        return
    say(f"Wrote {sketch.path}. Open it in the Arduino IDE, and upload it with the motor's power off.")
    for chip, memory in sketch.memory.items():
        say("")
        print_table(sketch.wiring[chip], ("Signal", f"{chip} pin", "Note"))
        room = f"room for {memory.instructions} instructions and {memory.queue_ticks} ticks of signals"
        say(
            f"\nIt leaves at least {memory.stack_bytes} bytes of RAM for the stack. --on-device has "
            f"{room if memory.instructions else 'no room'}."
        )
    if sketch.pwm:
        say(f"The PWM has {sketch.pwm.steps} steps at {sketch.pwm.frequency_hz:.5g} Hz.")
    say("Join the grounds of the board and the rig. The resistors keep the output off while the board resets.")
