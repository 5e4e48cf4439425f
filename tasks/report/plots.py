"""Step responses against the specifications."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from loopnudge.analysis import Analysis
from loopnudge.arrays import Array
from loopnudge.campaign import Campaign
from loopnudge.decisions import Proposal
from loopnudge.gains import Tuning
from loopnudge.metrics import spec_limits
from loopnudge.results import METRICS
from loopnudge.settings import Loop
from tasks.report.comparison import Side, baseline_side, compare, untested_side
from tasks.report.drawing import (
    AFTER,
    BEFORE,
    GOOD,
    GREY,
    INK,
    TEXT_SIZE,
    add_legend,
    dress,
    new_figure,
    to_png,
)
from tasks.report.wording import METRIC_NAMES, gain_name

DIALOG_WIDTH = 5.0  # inches
COLOURS = (BEFORE, AFTER)
FURTHEST_SHARE = 2.5  # of a limit; a metric beyond it is drawn at the edge


def proposal_png(
    loop: Loop, analysis: Analysis, baseline: Tuning | None, proposal: Proposal
) -> bytes:
    """The present response and the expected one; without a model, which gains move instead."""
    sides = [baseline_side(loop, analysis, baseline)] if baseline else []
    sides.append(untested_side("Proposed", proposal.tuning, proposal.prediction))
    if baseline and not proposal.prediction:
        figure = new_figure(4.4, DIALOG_WIDTH)
        response, moves = figure.subplots(2, height_ratios=(5, 2))
        _draw_moves(moves, baseline, proposal.tuning)
    else:
        figure = new_figure(3.4, DIALOG_WIDTH)
        response = figure.subplots()
    _draw_responses(response, loop, sides)
    add_legend(figure, columns=2)
    return to_png(figure)


def before_after_png(loop: Loop, analysis: Analysis, campaign: Campaign | None) -> bytes:
    simulated = campaign is not None and campaign.simulated
    return comparison_png(loop, compare(loop, analysis, campaign), simulated)


def comparison_png(loop: Loop, sides: Sequence[Side], simulated: bool) -> bytes:
    figure = new_figure(4.6)
    axes = figure.subplot_mosaic("PM;OM", width_ratios=(5, 2), height_ratios=(3, 1))
    _draw_responses(axes["P"], loop, sides, "Step response" + (", simulated" if simulated else ""))
    axes["P"].set_xlabel("")
    for side, colour in zip(sides, COLOURS, strict=False):
        if recorded := _recorded(loop, side):
            axes["O"].plot(recorded[0], recorded[2], color=colour, linewidth=0.6, alpha=0.6)
    axes["O"].set_xlim(axes["P"].get_xlim())
    dress(axes["O"], "Time after the step (s)", "Change of OP")
    _draw_metrics(axes["M"], loop, sides)
    add_legend(figure, columns=4)
    return to_png(figure)


def _horizon(loop: Loop, sides: Sequence[Side]) -> float:
    """Long enough to show every response settle, so that the part that matters is not squeezed."""
    settled = [side.label.metrics["settling_time"].value for side in sides if side.label]
    if not settled:
        return loop.step_test.duration
    return min(1.6 * max(loop.specs.settling_time, *settled), loop.step_test.duration)


def _recorded(loop: Loop, side: Side) -> tuple[Array, Array, Array] | None:
    """Time, PV as a share of the step, and the valve's OP scaled to the loop file's step."""
    if side.window is None or (trace := side.window.trace) is None:
        return None
    time = (np.arange(len(trace.sp)) - trace.start) * trace.period
    signals = np.array([trace.pv[0], trace.op[-1]])
    rest = signals[:, : max(trace.start, 1)].mean(axis=1, keepdims=True)
    pv, op = (signals - rest) / side.window.step
    shown = time <= loop.step_test.duration
    return time[shown], pv[shown], op[shown] * loop.step_test.size


def _draw_responses(axes: Axes, loop: Loop, sides: Sequence[Side], title: str = "") -> None:
    specs, horizon = loop.specs, _horizon(loop, sides)
    for side, colour in zip(sides[::-1], COLOURS[: len(sides)][::-1], strict=True):
        if recorded := _recorded(loop, side):
            width, alpha = (0.6, 0.3) if side.prediction else (1.0, 0.9)
            label = f"{side.name}, recorded"
            axes.plot(*recorded[:2], color=colour, linewidth=width, alpha=alpha, label=label)
        if side.prediction:
            time, (low, median, high) = side.prediction.time, side.prediction.response
            axes.fill_between(time, low, high, color=colour, alpha=0.25, linewidth=0, zorder=3)
            label = f"{side.name}, model with 90 % band"
            axes.plot(time, median, color=colour, linewidth=1.6, label=label, zorder=4)
    if not axes.lines:
        note = "No recorded step and no model to draw"
        axes.text(0.5, 0.4, note, transform=axes.transAxes, ha="center", fontsize=TEXT_SIZE)
    axes.plot([-horizon, 0, 0, horizon], [0, 0, 1, 1], color=GREY, linewidth=0.8, zorder=1)
    ceiling = 1 + specs.overshoot / 100
    axes.axhline(ceiling, color=INK, linestyle="--", linewidth=0.8, label="Overshoot limit")
    if specs.settling_time < horizon:
        span, band = [specs.settling_time, horizon], specs.settling_band
        axes.fill_between(
            span, 1 - band, 1 + band, color=GOOD, alpha=0.25, linewidth=0, label="Settling band"
        )
    low, high = axes.get_ylim()
    axes.set(xlim=(-0.04 * horizon, horizon), ylim=(max(low, -1.0), min(high, ceiling + 1.5)))
    dress(axes, "Time after the step (s)", "PV, as a share of the step", title)


def _draw_metrics(axes: Axes, loop: Loop, sides: Sequence[Side]) -> None:
    limits = np.maximum(spec_limits(loop.specs), 1e-9)
    rows, furthest = np.arange(len(METRICS)), 1.2
    for i, (side, colour) in enumerate(zip(sides, COLOURS, strict=False)):
        if side.label is None:
            continue
        estimates = [side.label.metrics[name] for name in METRICS]
        shares = np.array([(e.low, e.value, e.high) for e in estimates]).T / limits
        low, value, high = 100 * np.minimum(shares, FURTHEST_SHARE)
        places = rows + 0.3 * (i - (len(sides) - 1) / 2)
        axes.barh(places, value, 0.27, color=colour, alpha=0.85 if side.tested else 0.5)
        axes.hlines(places, low, high, color=INK, linewidth=1)
        for place, end, estimate in zip(places, high, estimates, strict=True):
            text = " " + np.format_float_positional(float(f"{estimate.value:.3g}"), 4, trim="-")
            axes.text(end, place, text, va="center", fontsize=TEXT_SIZE - 1, color=colour)
        furthest = max(furthest, high.max() / 100)
    axes.axvline(100, color=INK, linestyle="--", linewidth=0.8)
    axes.set_yticks(rows, [METRIC_NAMES[name].replace(" ", "\n", 1) for name in METRICS])
    axes.set(xlim=(0, 125 * furthest), ylim=(len(METRICS) - 0.5, -0.5))
    dress(axes, "Percent of the limit", title="Specifications")


def _draw_moves(axes: Axes, baseline: Tuning, proposed: Tuning) -> None:
    before, after = baseline.as_array(), proposed.as_array()
    # A term that is switched on has no percentage, and is drawn as a doubling.
    change = 100 * (after - before) / np.where(before > 0, before, np.maximum(after, 1e-12))
    present = np.flatnonzero(before + after)
    names = [gain_name(i, len(before) > 4).replace(" ", "\n") for i in present]
    bars = axes.bar(names, change[present], 0.5, color=AFTER)
    texts = [f"{change[i]:+.1f} %" if before[i] else "new" for i in present]
    axes.bar_label(bars, texts, fontsize=TEXT_SIZE - 2)
    axes.axhline(0, color=INK, linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(y=0.35)
    dress(axes, ylabel="Change (%)", title="No plant model, so no predicted response")
