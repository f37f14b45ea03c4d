from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtctl.cli import log_options
from rtctl.cli.options import Json, Overwrite
from rtctl.cli.output import print_json, print_table, progress_bar, say, warn
from rtctl.cli.result_files import check_targets, write_targets
from rtctl.files import unused_path

if TYPE_CHECKING:
    from rtctl.identify.identification import Identification

_FIELDS = ("fit", "held_out_fit", "one_step_fit", "modes", "damping", "time_constants", "model", "order", "inputs")


def command(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help=log_options.LOG_HELP)],
    out: Annotated[Path | None, typer.Option("-o", "--out", metavar="RIG.toml", help="Write the rig here.")] = None,
    inputs: log_options.InputColumns = None,
    outputs: log_options.OutputColumns = None,
    order: Annotated[int | None, typer.Option(help="The number of poles.  [default: chosen from the data]")] = None,
    model: Annotated[
        str, typer.Option(help="transfer, motor or chain (both with dry friction), or linear-chain. auto chooses.")
    ] = "auto",
    also: Annotated[
        list[str] | None, typer.Option(metavar="IN=OUT,...", help="Another experiment in the first log. Repeatable.")
    ] = None,
    validate: Annotated[
        list[str] | None, typer.Option(metavar="LOG|IN=OUT,...", help="An experiment to test on, not fit. Repeatable.")
    ] = None,
    closed_loop: Annotated[
        bool, typer.Option("--closed-loop", help="A controller ran, though no set-point was logged.")
    ] = False,
    rig: Annotated[
        str | None, typer.Option("--rig", metavar="RIG", help="Take converters, limits and units from this rig.")
    ] = None,
    motor_gain: Annotated[float | None, typer.Option(help="Of a chain, in newtons per unit of input.")] = None,
    output_scale: log_options.OutputScale = "1",
    time: log_options.TimeColumn = None,
    sample_time: log_options.SampleTime = None,
    plot: Annotated[Path | None, typer.Option(metavar="FIT.png", help="[default: beside RIG.toml]")] = None,
    no_plot: Annotated[bool, typer.Option("--no-plot", help="Draw nothing.")] = False,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Fit a model and its operating point to logs, and write it as a rig file."""
    from rtctl.studies.identify import identify_rig

    if out and not plot:
        beside = out.parent / f"{out.stem}-fit.png"
        plot = beside if overwrite else unused_path(beside)
    plot = None if no_plot else plot
    check_targets(out, plot, logs)
    with progress_bar("Fitting") as progress:
        found = identify_rig(
            logs,
            inputs=inputs,
            outputs=outputs,
            order=order,
            model=model,
            also=also or (),
            validate=validate or (),
            closed_loop=closed_loop,
            rig=rig,
            motor_gain=motor_gain,
            output_scale=log_options.parse_factors(output_scale),
            time=time,
            sample_time=sample_time,
            name=(out or logs[0]).stem,
            progress=progress,
        )
    write_targets({out: found.save, plot: partial(_save_plot, found)}, overwrite=overwrite)
    warn(*found.notes, label="Note")
    if json:
        each = [{"name": e.record.name, "fit": e.fit, "fitted": e.is_fitted} for e in found.experiments]
        fields = {name: getattr(found, name) for name in (*_FIELDS, "outputs", "time_unit", "notes", "doubts")}
        fields["operating_point"] = found.rig.operating_point._asdict()
        print_json(fields | {"experiments": each, "uncertainty": found.rig.uncertainty, "output": out, "plot": plot})
        return
    _print_summary(found)
    written = " and ".join(str(path) for path in (out, plot) if path)
    say(f"Wrote {written}." if out else f"{f'Wrote {written}. ' if written else ''}Add -o RIG.toml to keep the model.")


def _save_plot(found: "Identification", path: Path, *, overwrite: bool) -> None:
    from rtctl.plots.identification import identification_figure
    from rtctl.plots.style import save_figure

    save_figure(identification_figure(found), path, overwrite=overwrite)


def _print_summary(found: "Identification") -> None:
    fits = [("all data", found.fit), ("held out", found.held_out_fit)]
    if len(found.experiments) > 1:
        fits += [(Path(e.record.name).name + ("" if e.is_fitted else ", not fitted"), e.fit) for e in found.experiments]
    print_table([(name, *(f"{fit:.1f}" for fit in each)) for name, each in fits if each], ("Fit (%)", *found.outputs))
    unit = found.time_unit
    facts = {
        "model": f"{found.model}, order {found.order}",
        f"modes (rad/{unit.replace('rows', 'row')})": found.modes,
        "damping": found.damping,
        f"time constants ({unit})": found.time_constants,
        **found.rig.to_dict()["plant"],
        "operating point": found.rig.operating_point.describe(found.rig.sensor_units, found.rig.effort_unit),
        "uncertainty": ", ".join(f"{name} ±{100 * width:.3g} %" for name, width in found.rig.uncertainty.items()),
    }
    say("")
    print_table((name, value) for name, value in facts.items() if value != [])
