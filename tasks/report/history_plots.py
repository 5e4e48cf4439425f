"""The record, the tunings over time, and the tests in gain space."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from loopnudge.analysis import Analysis
from loopnudge.arrays import Array
from loopnudge.campaign import Campaign
from loopnudge.results import Label, Window
from loopnudge.series import Series
from loopnudge.settings import Loop
from tasks.report.drawing import (
    AFTER,
    BEFORE,
    CAUTION,
    GOOD,
    GREY,
    INK,
    TEXT_SIZE,
    add_legend,
    dress,
    new_figure,
    to_png,
)
from tasks.report.wording import gain_name

COLUMNS = 1200  # of pixels, roughly
MARKS = {
    "passes": {"marker": "o", "color": GOOD},
    "fails": {"marker": "x", "color": BEFORE},
    "not judged": {"marker": ".", "color": GREY},
}


def trend_png(
    loop: Loop,
    series: Mapping[str, Series],
    windows: Sequence[Window],
    span: tuple[datetime, datetime],
) -> bytes:
    """SP, PV and the valve's OP, with the windows shaded."""
    figure, (start, end) = new_figure(3.8), date2num(span)
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    valve = loop.inner or loop.outer
    for axes, tag, name, colour in (
        (upper, loop.outer.pv, "PV", AFTER),
        (upper, loop.outer.sp, "SP", INK),
        (lower, valve.op, "OP", BEFORE),
    ):
        if tag in series:
            time, value = _envelope(series[tag], start, end, loop.step_test.duration)
            style = "steps-post" if name == "SP" else "default"
            axes.plot(time, value, color=colour, linewidth=0.7, drawstyle=style, label=name)
    for window in windows:
        left, right = date2num([window.step_time, window.end])
        if right > start and left < end:
            colour, name = (GOOD, "Window used") if window.used else (CAUTION, "Window not used")
            for axes in (upper, lower):
                axes.axvspan(left, right, color=colour, alpha=0.18, linewidth=0, label=name)
    dress(upper, ylabel="SP and PV")
    dress(lower, ylabel="OP")
    _date_axis(lower, loop, start, end)
    add_legend(figure)
    return to_png(figure)


def tunings_png(loop: Loop, analysis: Analysis) -> bytes:
    """Each window's gains, in parallel form. Needs a window with gains."""
    known = [window for window in analysis.windows if window.tuning]
    gains = np.array([window.tuning.as_array() for window in known if window.tuning])
    time = date2num([window.step_time for window in known])
    verdicts = np.array([_verdict(window.label if window.used else None) for window in known])
    shown = [i for i in range(gains.shape[1]) if i % 4 < 3 and gains[:, i].any()] or [0]
    figure = new_figure(0.9 + 0.85 * len(shown))
    rows = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, i in zip(rows, shown, strict=True):
        axes.step(time, gains[:, i], where="post", color=GREY, linewidth=0.6)
        _scatter(axes, time, gains[:, i], verdicts, "Step")
        for change in analysis.changes:
            axes.axvline(date2num(change.time), color=INK, linestyle=":", label="Plant changed")
        axes.set_ylim(0, 1.2 * gains[:, i].max() or 1)
        dress(axes, ylabel=gain_name(i, loop.inner is not None))
    room = max(0.02 * np.ptp(time), loop.step_test.duration / 86400)
    _date_axis(rows[-1], loop, time.min() - room, time.max() + room)
    figure.align_ylabels()
    add_legend(figure)
    return to_png(figure)


def gain_space_png(analysis: Analysis, campaign: Campaign, labels: Sequence[Label | None]) -> bytes:
    """The campaign among the past tunings, in the two gains that it moved most.

    `labels` has one entry for each of the campaign's requests, of which there must be one.
    """
    tests = np.array([(r.ran or r.proposal.tuning).as_array() for r in campaign.requests])
    baseline = campaign.baseline.as_array() if campaign.baseline else tests[0]
    moved = np.abs(tests - baseline).max(axis=0) / np.maximum(tests.max(axis=0), 1e-12)
    # Ties, and changes that are mere rounding, go to Kp and Ki.
    pair = np.sort(np.argsort(-moved.round(3), kind="stable")[:2])
    first = min((r.step_time for r in campaign.requests if r.step_time), default=None)
    past = [c for c in analysis.controllers if first is None or c.first_seen < first]
    figure = new_figure(3.5)
    whole, close = figure.subplots(1, 2)
    if past:
        points = np.array([c.tuning.as_array()[pair] for c in past])
        verdicts = np.array([_verdict(c.label) for c in past])
        _scatter(whole, points[:, 0], points[:, 1], verdicts, "Past tuning", alpha=0.45)
    verdicts = np.array([_verdict(label) for label in labels])
    for axes, title in ((whole, "Among the past tunings"), (close, "Close up, by request")):
        axes.scatter(*baseline[pair], marker="s", color=INK, s=35, label="Baseline")
        _scatter(axes, tests[:, pair[0]], tests[:, pair[1]], verdicts, "Test", size=40)
        if campaign.status == "tuned" and campaign.result:
            place = campaign.result.as_array()[pair]
            axes.scatter(*place, s=170, facecolor="none", edgecolor=AFTER, label="Result")
        axes.margins(0.15)
        axes.ticklabel_format(useOffset=False)
        dress(axes, *(gain_name(i, len(baseline) > 4) for i in pair), title=title)
    for request, (x, y) in zip(campaign.requests, tests[:, pair], strict=True):
        offset = (9 if request.number % 2 else -15, -3)
        close.annotate(
            str(request.number), (x, y), offset, textcoords="offset points", size=TEXT_SIZE - 1
        )
    add_legend(figure)
    return to_png(figure)


def _verdict(label: Label | None) -> str:
    return "not judged" if label is None else "passes" if label.passed else "fails"


def _scatter(
    axes: Axes, x: Array, y: Array, verdicts: Array, what: str, size: int = 18, alpha: float = 1.0
) -> None:
    for verdict, mark in MARKS.items():
        if (chosen := verdicts == verdict).any():
            style = {"s": size, "alpha": alpha, "zorder": 3, "label": f"{what} {verdict}"}
            axes.scatter(x[chosen], y[chosen], **style, **mark)  # type: ignore[arg-type]


def _envelope(series: Series, start: float, end: float, longest: float) -> tuple[Array, Array]:
    """Each pixel column's least and greatest value, with a break where the record has a gap."""
    time, value = date2num(series.time), series.value
    if len(time) > 2 * COLUMNS:
        column = np.floor((time - start) / (end - start) * COLUMNS)
        firsts = np.flatnonzero(np.diff(column, prepend=-np.inf))
        extremes = np.column_stack(
            [np.fmin.reduceat(value, firsts), np.fmax.reduceat(value, firsts)]
        )
        falling = value[firsts] > value[np.append(firsts[1:], len(value)) - 1]
        extremes[falling] = extremes[falling, ::-1]
        time, value = np.repeat(time[firsts], 2), extremes.ravel()
    steps = np.diff(time)
    usual = np.quantile(steps, 0.9) if len(steps) else 0.0
    gaps = np.flatnonzero(steps > max(longest / 86400, 5 * usual)) + 1
    return np.insert(time, gaps, time[gaps - 1]), np.insert(value, gaps, np.nan)


def _date_axis(axes: Axes, loop: Loop, start: float, end: float) -> None:
    zone = ZoneInfo(loop.timezone)
    locator = AutoDateLocator(tz=zone, minticks=4, maxticks=10)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone))
    axes.xaxis.get_offset_text().set_fontsize(TEXT_SIZE - 1)
    axes.set_xlim(start, end)
