"""The sections that a signer reads: the change, its effect, its margins and its tests."""

from __future__ import annotations

from collections.abc import Sequence

from loopnudge.analysis import Analysis
from loopnudge.campaign import Campaign, Request
from loopnudge.campaign_events import Answered
from loopnudge.decisions import CONFIDENCE, Prediction
from loopnudge.results import METRICS, Label
from loopnudge.settings import Loop
from tasks.report.comparison import Side, label_of, window_at
from tasks.report.document import Block, Grid, Picture, Text, Tone
from tasks.report.history_plots import gain_space_png
from tasks.report.plots import comparison_png
from tasks.report.wording import METRIC_NAMES, chance, faceplate, moment, number, verdict

DECISIONS = {"approve": "approved", "reject": "rejected", "aborted": "reported an abort"}


def gains_section(loop: Loop, sides: Sequence[Side]) -> list[Block]:
    if not sides:
        return []
    columns = [faceplate(loop, side.tuning) for side in sides]
    header = ["Field", *(side.name for side in sides)]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    if len(sides) == 2:
        header.append("Change")
        rows = [[*row, _relative_change(row[1], row[2])] for row in rows]
    forms = [settings.form for settings in loop.levels.values()]
    named = " and ".join(dict.fromkeys(form.preset or form.algorithm for form in forms))
    note = f"In {named} form, as the loop file says. Check that the controller uses that form."
    return [Grid(header, rows), Text(note)]


def response_section(loop: Loop, sides: Sequence[Side], simulated: bool) -> list[Block]:
    if not any(side.label for side in sides):
        return []
    labels = [side.label for side in sides]
    rows: list[list[str | Text]] = [
        [METRIC_NAMES[name], number(getattr(loop.specs, name), 6)]
        + [_metric(label, name) for label in labels]
        for name in METRICS
    ]
    rows.append(["Chance that all are met", "", *(_chance_of(label) for label in labels)])
    caption = (
        f"For a step of {loop.step_test.size:g} in {loop.outer.sp}, with a settling band of "
        f"{100 * loop.specs.settling_band:g} %. Figures are estimates that allow for the noise, "
        "with 90 % intervals; those of untested gains are predictions."
    )
    return [
        Picture(caption, lambda: comparison_png(loop, sides, simulated)),
        Grid(["Specification", "At most", *(side.name for side in sides)], rows),
    ]


def margins_section(loop: Loop, analysis: Analysis, sides: Sequence[Side]) -> list[Block]:
    if not sides:
        return []
    columns = {side.name: _margins(side.prediction) for side in sides if side.prediction}
    if not columns:
        return [Text(f"Margins need a plant model. {analysis.model_summary}")]
    rows = [[name, *(c[name] for c in columns.values())] for name in next(iter(columns.values()))]
    note = (
        f"From the plant model, not measured. {analysis.model_summary} "
        f"The loop file's limit on maximum sensitivity is {loop.safety.max_sensitivity:g}."
    )
    return [Grid(["Margin", *columns], rows), Text(note)]


def tests_section(loop: Loop, analysis: Analysis, campaign: Campaign | None) -> list[Block]:
    if campaign is None or not campaign.requests:
        return []
    requests = campaign.requests
    labels = [
        label_of(analysis, window_at(loop, analysis, request.step_time)) or request.label
        for request in requests
    ]
    columns = [faceplate(loop, request.ran or request.proposal.tuning) for request in requests]
    start = faceplate(loop, campaign.baseline) if campaign.baseline else {}
    moved = [name for name in columns[0] if any(c[name] != start.get(name) for c in columns)]
    rows: list[list[str | Text]] = [
        [str(request.number), *(column[name] for name in moved), *_outcome(loop, request, label)]
        for request, column, label in zip(requests, columns, labels, strict=True)
    ]
    header = ["Request", *moved, "Outcome", "Chance of passing", f"Step ({loop.timezone})"]
    caption = (
        "The two gains that moved most, in parallel form. A test becomes the result only if its "
        f"chance of passing is at least {100 * CONFIDENCE:g} %."
    )
    blocks: list[Block] = [
        Picture(caption, lambda: gain_space_png(analysis, campaign, labels)),
        Grid(header, rows),
    ]
    for request in requests:
        if measured := request.measured:
            notes = measured.measurement.notes
            blocks += [Text(f"Request {request.number}: {note}") for note in notes]
    return blocks


def approvals_section(loop: Loop, campaign: Campaign | None) -> list[Block]:
    if campaign is None or not campaign.requests:
        return []
    rows = [
        [
            str(a.request),
            DECISIONS[a.decision],
            a.name,
            moment(a.time, loop.timezone),
            _said(loop, a),
        ]
        for request in campaign.requests
        for a in request.answers
    ]
    blocks: list[Block] = []
    if rows:
        blocks.append(
            Grid(["Request", "Decision", "By", f"Time ({loop.timezone})", "Comment"], rows)
        )
        blocks.append(Text("Names are as they were typed; loopnudge does not verify them."))
    if unapproved := [str(r.number) for r in campaign.requests if r.ran and not r.approval]:
        blocks.append(Text(f"Run with no approval on record: request {', '.join(unapproved)}."))
    if campaign.status == "tuned":
        roles = [[role, "", "", ""] for role in ("Change requested by", "Change approved by")]
        blocks.append(Grid(["", "Name", "Date", "Signature"], roles, blanks=True))
    return blocks or [Text("Nobody has answered a request.")]


def _relative_change(before: str, after: str) -> str:
    if before == after:
        return "unchanged"
    if "off" in (before, after) or not float(before):
        return "switched off" if after == "off" else "switched on"
    return f"{100 * (float(after) / float(before) - 1):+.3g} %"


def _metric(label: Label | None, name: str) -> Text:
    if label is None:
        return Text("not known")
    estimate, met = label.metrics[name], label.chances[name]
    tone: Tone = "good" if met >= CONFIDENCE else "bad" if met < 0.5 else "caution"
    word = {"good": "meets", "bad": "fails", "caution": "marginal"}[tone]
    interval = f"{number(estimate.low)} to {number(estimate.high)}"
    return Text(f"{number(estimate.value)} ({interval}): {word}", tone)


def _chance_of(label: Label | None) -> str:
    return chance(label.chance) if label else ""


def _margins(prediction: Prediction) -> dict[str, str]:
    return {
        "Maximum sensitivity": number(prediction.max_sensitivity),
        "Gain margin (factor)": number(prediction.gain_margin).replace("none", "no crossover"),
        "Phase margin (degrees)": number(prediction.phase_margin).replace("none", "no crossover"),
        "OP noise for a unit of PV noise": number(prediction.noise_gain),
        "PV during the step test": " to ".join(number(v, 4) for v in prediction.pv_range),
        "OP during the step test": " to ".join(number(v, 4) for v in prediction.op_range),
    }


def _outcome(loop: Loop, request: Request, label: Label | None) -> list[str | Text]:
    when = moment(request.step_time, loop.timezone) if request.step_time else ""
    if request.fate != "measured" or label is None:
        return [request.fate, "", when]
    marginal = label.passed and label.chance < CONFIDENCE
    return [Text("marginal", "caution") if marginal else verdict(label), _chance_of(label), when]


def _said(loop: Loop, answer: Answered) -> str:
    if answer.entered is None:
        return answer.comment
    fields = ", ".join(f"{name} {text}" for name, text in faceplate(loop, answer.entered).items())
    return f"{answer.comment} (Other gains were entered: {fields}.)".strip()
