"""A controller in fixed-point arithmetic, as plain data that Python, generated C and the firmware all run alike."""

from rtctl.controller.integer.program import IntegerProgram
from rtctl.controller.integer.realisation import IntegerController

__all__ = ["IntegerController", "IntegerProgram"]
