"""Numbers, times and names as a report writes them."""

from __future__ import annotations

from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from zoneinfo import ZoneInfo

import numpy as np

from loopnudge.gains import TERMS, Tuning
from loopnudge.results import Label
from loopnudge.settings import Loop
from tasks.report.document import Text

METRIC_NAMES = {
    "steady_state_error": "Steady-state error",
    "rise_time": "Rise time (s)",
    "settling_time": "Settling time (s)",
    "overshoot": "Overshoot (%)",
}


def number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "none"
    return np.format_float_positional(float(f"{value:.{digits}g}"), 5, trim="-")


def chance(value: float) -> str:
    """An estimate is never written as a certainty."""
    return "over 99 %" if value > 0.99 else "under 1 %" if value < 0.01 else f"{100 * value:.0f} %"


def moment(time: datetime, zone: str = "UTC") -> str:
    return f"{time.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M:%S}"


def byline(zone: str = "UTC") -> str:
    try:
        release = version("loopnudge")
    except PackageNotFoundError:
        release = "(not installed)"
    return f"Written {moment(datetime.now(UTC), zone)} {zone} by loopnudge {release}"


def gain_name(index: int, cascade: bool) -> str:
    level = ("Outer ", "Inner ")[index // 4] if cascade else ""
    return level + TERMS[index % 4].capitalize()


def faceplate(loop: Loop, tuning: Tuning) -> dict[str, str]:
    """The text of each field of the loop's controllers."""
    return {
        f"{level.capitalize()} {label}" if loop.inner else label: text
        for (level, settings), gains in zip(
            loop.levels.items(), tuning.levels.values(), strict=False
        )
        for label, text in settings.form.describe(gains).items()
    }


def verdict(label: Label | None) -> Text:
    if label is None:
        return Text("")
    if label.passed:
        return Text("passes", "good")
    return Text(f"fails on {spec_name(label.worst)}", "bad")


def spec_name(metric: str) -> str:
    return METRIC_NAMES[metric].split(" (")[0].lower()
