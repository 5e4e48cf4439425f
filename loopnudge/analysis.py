"""From a loop's windows to its verdict."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from loopnudge.gains import Tuning
from loopnudge.results import Controller, Diagnosis, Label, PlantChange, Window


@dataclass(frozen=True)
class Analysis:
    windows: tuple[Window, ...]  # every candidate, oldest first
    controllers: tuple[Controller, ...]
    baseline: Tuning | None  # the tuning that runs now
    label: Label | None  # of the baseline
    verdict: Literal["pass", "fail", "unknown"]
    diagnosis: Diagnosis | None
    changes: tuple[PlantChange, ...]
    model_summary: str  # the plant model in words, or why there is none
    notes: tuple[str, ...]
