"""Design a discrete controller, run it in real time, and replay the log exactly.

Only the names in `__all__` are public. Each is imported on first use, which keeps the command line quick.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "RtctlError": "errors",
    "Rig": "model.rig",
    "load_rig": "model.rig",
    "Controller": "controller.form",
    "load_controller": "controller.file",
    "design_controller": "design.methods",
    "import_controller": "design.own",
    "analyze": "workflows.analyze",
    "Backend": "backends.base",
    "Run": "workflows.bench",
    "run": "workflows.bench",
    "read_log": "logs.reader",
    "replay": "workflows.replay",
    "quantise": "design.quantise",
    "quantisation_cost": "design.quantisation_cost",
    "export_c": "workflows.codegen",
    "continuous_design": "design.continuous",
    "with_setpoint_design": "design.two_degrees",
    "design_figure": "views.imc",
    "export_log": "logs.export",
    "read_table": "logs.tables",
    "scope": "workflows.scope",
    "sweep": "workflows.sweep",
    "report": "workflows.report",
    "check_rig": "workflows.check",
    "identify_rig": "workflows.identify",
    "excite": "workflows.excite",
    "what_if": "workflows.whatif",
    "demo": "workflows.demo",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtctl' has no attribute '{name}'")
    return getattr(importlib.import_module(f"rtctl.{_HOMES[name]}"), name)
