"""A controller in fixed-point arithmetic."""

from typing import Any

from rtctl.controller.stepper import Stepper


class IntegerController:
    def stepper(self) -> Stepper:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def from_dict(cls, data: object, source: object) -> "IntegerController":
        raise NotImplementedError
