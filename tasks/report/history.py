"""The sections on what the record holds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from datetime import timedelta

from loopnudge.analysis import Analysis
from loopnudge.campaign import Campaign
from loopnudge.results import Window
from loopnudge.settings import Loop
from storage.samples import coverage, read_series
from storage.store import Store
from tasks.report.document import Block, Grid, Picture, Text
from tasks.report.history_plots import trend_png, tunings_png
from tasks.report.wording import faceplate, moment, number, verdict

# A year of history must make neither a long page nor a large read.
MOST_ROWS = 40
TREND_DURATIONS = 60


def windows_section(
    loop: Loop, store: Store, analysis: Analysis, campaign: Campaign | None
) -> list[Block]:
    windows = analysis.windows
    used = [window for window in windows if window.used]
    unused = [window for window in windows if not window.used]
    count = f"Setpoint changes found: {len(windows)}. Used: {len(used)}. Not used: {len(unused)}"
    faults = Counter((window.fault or "other").replace("_", " ") for window in unused)
    if faults:
        count += " (" + ", ".join(f"{n} {fault}" for fault, n in faults.most_common()) + ")"
    valve = loop.inner or loop.outer
    caption = (
        f"SP {loop.outer.sp}, PV {loop.outer.pv} and OP {valve.op}, around the latest steps of "
        f"the history. Times in {loop.timezone}."
    )
    blocks: list[Block] = [
        Text(count + "."),
        Picture(caption, lambda: _trend(loop, store, windows, campaign)),
    ]
    header = [f"Step ({loop.timezone})", "Size"]
    if unused:
        rows = [[*_step(loop, window), window.reason or ""] for window in unused]
        blocks += _latest([*header, "Why it is not used"], rows)
    if used:
        judged: list[list[str | Text]] = [
            [*_step(loop, w), str(w.controller or ""), verdict(w.label), " ".join(w.notes)]
            for w in used
        ]
        blocks += _latest([*header, "Tuning", "Used, and", "Notes"], judged)
    return blocks


def tunings_section(loop: Loop, analysis: Analysis) -> list[Block]:
    blocks: list[Block] = []
    if any(window.tuning for window in analysis.windows):
        caption = f"The gains at each step, in parallel form. Times in {loop.timezone}."
        blocks.append(Picture(caption, lambda: tunings_png(loop, analysis)))
    if controllers := sorted(analysis.controllers, key=lambda controller: controller.last_seen):
        header = ["Tuning", *faceplate(loop, controllers[0].tuning), "Steps", "Verdict"]
        rows: list[list[str | Text]] = [
            [str(c.number), *faceplate(loop, c.tuning).values(), str(c.windows), verdict(c.label)]
            for c in controllers
        ]
        blocks += _latest(header, rows)
    return blocks


def campaigns_section(loop: Loop, campaigns: Sequence[Campaign]) -> list[Block]:
    rows = [
        [
            campaign.id,
            moment(campaign.opened.time, loop.timezone),
            campaign.status.replace("_", " "),
            str(campaign.tests),
            campaign.closed.reason if campaign.closed else "",
        ]
        for campaign in campaigns
    ]
    header = ["Campaign", f"Opened ({loop.timezone})", "Status", "Tests", "Reason"]
    return _latest(header, rows) if rows else []


def _step(loop: Loop, window: Window) -> list[str]:
    return [moment(window.step_time, loop.timezone), number(window.step)]


def _latest(header: Sequence[str], rows: Sequence[Sequence[str | Text]]) -> list[Block]:
    blocks: list[Block] = [Grid(header, rows[-MOST_ROWS:])]
    if len(rows) > MOST_ROWS:
        note = f"These are the latest {MOST_ROWS} of {len(rows)}; `loopnudge query` has them all."
        blocks.append(Text(note))
    return blocks


def _trend(loop: Loop, store: Store, windows: Sequence[Window], campaign: Campaign | None) -> bytes:
    covered = coverage(store, [loop.outer.pv])
    first, end = min(part.first for part in covered), max(part.last for part in covered)
    duration = timedelta(seconds=loop.step_test.duration)
    # Tests may come weeks after the history, and have their own plots.
    tests = [r.step_time for r in campaign.requests if r.step_time] if campaign else []
    history = [w for w in windows if not tests or w.step_time < min(tests) - duration / 20]
    if history:
        last = history[-1].step_time
        recorded = max(part.last for part in covered if part.first <= last)
        end = min(recorded, last + TREND_DURATIONS / 4 * duration)
    start = min(max(first, end - TREND_DURATIONS * duration), end - duration)
    tags = [loop.outer.sp, loop.outer.pv, (loop.inner or loop.outer).op]
    return trend_png(loop, read_series(store, tags, start, end), windows, (start, end))
