"""Design a discrete controller, run it in real time, and replay the log exactly.

Only the names in `__all__` are public. Each is imported on first use, which keeps the command line quick.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

_HOMES = {
    "Backend": "backends.base",
    "Controller": "controller.form",
    "Rig": "model.rig",
    "RtctlError": "errors",
    "Run": "workflows.bench",
    "SimulatorProcess": "workflows.serial_simulator",
    "TripError": "errors",
    "analyze": "workflows.analyze",
    "build_firmware": "workflows.serial_simulator",
    "check_rig": "workflows.check",
    "continuous_design": "design.imc.continuous",
    "demo": "workflows.demo",
    "design_controller": "design.methods",
    "design_figure": "views.imc",
    "excite": "workflows.excite",
    "export_c": "workflows.codegen",
    "export_log": "logs.export",
    "identify_rig": "workflows.identify",
    "import_controller": "design.own",
    "load_controller": "controller.file",
    "load_rig": "model.rig",
    "quantisation_cost": "design.quantisation_cost",
    "quantise": "design.quantise",
    "read_log": "logs.reader",
    "read_table": "logs.tables",
    "replay": "workflows.replay",
    "report": "workflows.report",
    "run": "workflows.bench",
    "scope": "workflows.scope",
    "sweep": "workflows.sweep",
    "what_if": "workflows.whatif",
    "with_setpoint_design": "design.imc.two_degrees",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> _typing.Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtctl' has no attribute '{name}'")
    return getattr(_importlib.import_module(f"rtctl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
