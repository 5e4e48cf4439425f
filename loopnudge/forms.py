"""Gains in a controller's own terms, and back."""

from __future__ import annotations

from dataclasses import astuple

from loopnudge.gains import Gains
from loopnudge.table import Table


class Faceplate(Table):
    """The numbers as they are typed into the controller."""

    proportional: float
    integral: float = 0.0
    derivative: float = 0.0
    filter: float | None = None


class Form(Table):
    """How a controller writes its gains."""

    def to_parallel(self, faceplate: Faceplate) -> Gains:
        f = faceplate
        return Gains(f.proportional, f.integral, f.derivative, f.filter or 0.0)

    def typed(self, gains: Gains) -> Gains:
        """The nearest gains that can be typed into the controller."""
        return Gains(*(float(f"{value:.4g}") for value in astuple(gains)))

    def describe(self, gains: Gains) -> dict[str, str]:
        """Each field of the controller, labelled with its unit, and the text to type into it."""
        labels = ("Kp", "Ki (1/s)", "Kd (s)", "Tf (s)")
        return {label: f"{value:.4g}" for label, value in zip(labels, astuple(gains), strict=True)}
