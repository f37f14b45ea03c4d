"""Writing a controller out as C."""

from dataclasses import dataclass
from pathlib import Path

from rtctl.codegen.sources import c_sources
from rtctl.controller.form import ControllerLike, load_controller
from rtctl.files import PathLike, write_texts
from rtctl.fixed_point.arithmetic import Arithmetic, make_runnable


@dataclass(frozen=True)
class CExport:
    files: tuple[Path, ...]
    arithmetic: str
    structure: str | None  # None in floating point, as is the next
    multiplies: int | None
    warnings: tuple[str, ...]


def export_c(
    controller: ControllerLike,
    folder: PathLike,
    *,
    arithmetic: Arithmetic = "int16",
    name: str = "controller",
    overwrite: bool = False,
) -> CExport:
    """Writes NAME.h, NAME.c, NAME_test.c and NAME_vectors.csv. `arithmetic` may be what `quantise` made."""
    loaded = load_controller(controller)
    runnable = make_runnable(loaded, loaded.rig, arithmetic)
    files = write_texts(folder, c_sources(runnable, name), overwrite=overwrite)
    if integer := runnable.integer:
        warnings = (*loaded.warnings, *integer.notes)
        return CExport(files, f"int{integer.bits}", integer.structure, integer.program.n_multiplies, warnings)
    return CExport(files, "float", None, None, loaded.warnings)
