"""The two tunings that a report compares, with all that is known of each."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from loopnudge.analysis import Analysis
from loopnudge.campaign import Campaign
from loopnudge.decisions import Prediction
from loopnudge.gains import Tuning
from loopnudge.results import Label, Window
from loopnudge.search import predict
from loopnudge.settings import Loop

SAME_GAINS = 0.05  # how far a window's Kp and Ki may be from a tuning's, as a share of them


@dataclass(frozen=True)
class Side:
    name: str
    tuning: Tuning
    label: Label | None
    window: Window | None  # a recorded step with these gains
    prediction: Prediction | None
    tested: bool = True


def window_at(loop: Loop, analysis: Analysis, time: datetime | None) -> Window | None:
    """The window of a test. Its step may be timed a little differently in the whole history."""
    if time is None or not analysis.windows:
        return None
    window = min(analysis.windows, key=lambda window: abs(window.step_time - time))
    near = abs(window.step_time - time).total_seconds() <= loop.step_test.duration / 20
    return window if near else None


def label_of(analysis: Analysis, window: Window | None) -> Label | None:
    """Today's label for a window's gains, pooled over all the windows that ran them."""
    if window is None or not window.used:
        return None
    pooled = (c.label for c in analysis.controllers if c.number == window.controller)
    return next(pooled, None) or window.label


def baseline_side(
    loop: Loop,
    analysis: Analysis,
    baseline: Tuning,
    name: str = "Present",
    label: Label | None = None,
    tests: Collection[datetime] = (),
) -> Side:
    """The tuning that a change starts from, with its latest step that was none of the tests."""
    wanted = baseline.as_array().reshape(-1, 4)[:, :2]

    def gap(tuning: Tuning) -> float:
        found = tuning.as_array().reshape(-1, 4)[:, :2]
        return float((abs(found - wanted) / np.maximum(np.maximum(found, wanted), 1e-12)).max())

    gaps = {c.number: gap(c.tuning) for c in analysis.controllers}
    taken = {window.step_time for time in tests if (window := window_at(loop, analysis, time))}
    steps = [
        (gaps[window.controller], window)
        for window in reversed(analysis.windows)
        if window.used and window.controller is not None and window.step_time not in taken
    ]
    least, window = min(steps, key=lambda step: step[0], default=(np.inf, None))
    if least > SAME_GAINS:
        window = None
    if baseline == analysis.baseline and analysis.label:
        label = analysis.label
    else:
        label = label_of(analysis, window) or label
    return Side(name, baseline, label, window, predict(loop, analysis, baseline))


def compare(loop: Loop, analysis: Analysis, campaign: Campaign | None) -> list[Side]:
    """The baseline if it is known, then the result, the waiting proposal or the nearest miss."""
    changed = campaign and _changed_side(loop, analysis, campaign)
    if campaign and changed and campaign.baseline:
        tests = [request.step_time for request in campaign.requests if request.step_time]
        name = "Before" if changed.tested else "Present"
        before = baseline_side(
            loop, analysis, campaign.baseline, name, campaign.opened.label, tests
        )
        return [before, changed]
    return [baseline_side(loop, analysis, analysis.baseline)] if analysis.baseline else []


def _changed_side(loop: Loop, analysis: Analysis, campaign: Campaign) -> Side | None:
    closed = campaign.closed
    if campaign.baseline is None or (campaign.baseline.inner is None) != (loop.inner is None):
        return None
    if closed and closed.status == "tuned" and closed.result:
        measured = [request for request in campaign.requests if request.fate == "measured"]
        result = closed.result.as_array()
        test = min(
            reversed(measured),
            key=lambda r: float(np.abs((r.ran or r.expected).as_array() - result).sum()),
            default=None,
        )
        window = window_at(loop, analysis, test.step_time if test else None)
        label = label_of(analysis, window) or (test.label if test else None)
        prediction = predict(loop, analysis, closed.result) or closed.prediction
        return Side("After", closed.result, label, window, prediction)
    if closed and closed.nearest:
        return untested_side("Nearest", closed.nearest, closed.prediction)
    if campaign.pending:
        proposal = campaign.pending.proposal
        return untested_side("Proposed", proposal.tuning, proposal.prediction)
    return None


def untested_side(name: str, tuning: Tuning, prediction: Prediction | None) -> Side:
    label = prediction.label if prediction else None
    return Side(f"{name} (untested)", tuning, label, None, prediction, tested=False)
