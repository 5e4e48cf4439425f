"""One loop's report."""

from __future__ import annotations

from functools import partial

from loopnudge.analysis import Analysis
from loopnudge.campaign import Campaign
from loopnudge.settings import Loop
from storage import journal
from storage.samples import coverage
from storage.simulated import holds_simulated
from storage.store import Store
from tasks.analyze import analyze_loop
from tasks.progress import report
from tasks.report import change, history
from tasks.report.comparison import compare
from tasks.report.document import Block, Document, Text, Tone
from tasks.report.wording import byline, chance, moment, spec_name

ENDINGS: dict[str, tuple[str, Tone]] = {
    "tuned": ("Tuned", "good"),
    "already_passing": ("No change needed", "good"),
    "not_found": ("No tuning was found", "bad"),
    "refused": ("Retuning was refused", "bad"),
    "stopped": ("Stopped", "caution"),
}
MOST_EXTRACTS = 10


def loop_report(loop: Loop, store: Store) -> Document:
    analysis = analyze_loop(loop, store, partial(report, "Analysing"))
    campaigns = journal.campaigns(store, loop.name)
    campaign = _featured(loop, campaigns)
    simulated = holds_simulated(store, loop) or (campaign is not None and campaign.simulated)
    sides = compare(loop, analysis, campaign)
    summary = _summary(loop, analysis, campaign)
    if simulated:
        warning = "This report rests on simulated data. Do not enter its gains in a real plant."
        summary.insert(0, Text(warning, "caution"))
    return Document(
        f"{loop.name}: tuning report",
        byline(loop.timezone),
        {
            "Summary": summary,
            "Gains": change.gains_section(loop, sides),
            "Response against the specifications": change.response_section(loop, sides, simulated),
            "Margins": change.margins_section(loop, analysis, sides),
            "Step tests": change.tests_section(loop, analysis, campaign),
            "Approvals": change.approvals_section(loop, campaign),
            "History": history.windows_section(loop, store, analysis, campaign),
            "Tunings over time": history.tunings_section(loop, analysis),
            "Other campaigns": history.campaigns_section(
                loop, [other for other in campaigns if other is not campaign]
            ),
            "Sources": _sources(loop, store, campaign),
        },
    )


def _featured(loop: Loop, campaigns: list[Campaign]) -> Campaign | None:
    """The latest campaign, passing over those that only found that an earlier change holds."""
    fitting = [
        campaign
        for campaign in campaigns
        if not campaign.baseline or campaign.baseline.levels.keys() == loop.levels.keys()
    ]
    eventful = [c for c in fitting if c.status != "already_passing" or c.requests]
    if eventful and eventful[-1].status == "tuned":
        return eventful[-1]
    return fitting[-1] if fitting else None


def _summary(loop: Loop, analysis: Analysis, campaign: Campaign | None) -> list[Block]:
    blocks = _standing(loop, campaign) if campaign else []
    told = campaign.closed.reason if campaign and campaign.closed else ""
    tuned = campaign is not None and campaign.status == "tuned"
    if analysis.diagnosis:
        if analysis.diagnosis.evidence not in told:
            blocks.append(Text(str(analysis.diagnosis), "bad"))
    elif analysis.label is None or analysis.verdict == "unknown":
        unknown = "The record does not show whether the present tuning meets the specifications."
        blocks.append(Text(unknown, "caution"))
    else:
        odds = f"the chance that it meets them all is {chance(analysis.label.chance)}"
        if analysis.verdict == "pass":
            text = f"By the latest data, the present tuning meets the specifications; {odds}."
            blocks.append(Text(text, "plain" if campaign else "good"))
        else:
            worst = spec_name(analysis.label.worst)
            text = f"By the latest data, the present tuning fails on {worst}; {odds}."
            if campaign is None:
                text += " `loopnudge tune` looks for the smallest change that passes."
            blocks.append(Text(text, "bad" if tuned or not campaign else "plain"))
    blocks += [Text(change.description) for change in analysis.changes]
    return blocks + [Text(note) for note in analysis.notes]


def _standing(loop: Loop, campaign: Campaign) -> list[Block]:
    if closed := campaign.closed:
        word, tone = ENDINGS[closed.status]
        who = f" by {closed.name}" if closed.name else ""
        blocks: list[Block] = [
            Text(f"{word}{who}. {closed.reason}", tone),
            Text(
                f"Campaign {campaign.id}, {campaign.opened.strategy} strategy, ended "
                f"{moment(closed.time, loop.timezone)}. Step tests: {campaign.tests}."
            ),
        ]
        if closed.settings != loop.fingerprint():
            changed = (
                "The loop file has changed since that campaign ended, so its outcome may not "
                "hold. Where the data allows, the figures below are for today's loop file."
            )
            blocks.append(Text(changed, "caution"))
        return blocks
    need = {"approval": "an approval", "export": "the export of a step test"}
    waiting = need.get(campaign.waits_for or "", "its next proposal")
    text = f"Campaign {campaign.id} is open and waits for {waiting}. There is no result yet."
    blocks = [Text(text, "caution")]
    if campaign.pending:
        proposal = campaign.pending.proposal
        blocks += [Text(proposal.reason), *(Text(w, "caution") for w in proposal.warnings)]
    return blocks


def _sources(loop: Loop, store: Store, campaign: Campaign | None) -> list[Block]:
    parts = sorted(coverage(store, loop.tags), key=lambda part: part.last)
    extracts = list(dict.fromkeys(part.extract for part in parts))
    first, last = min(part.first for part in parts), parts[-1].last
    named = ", ".join(extracts[-MOST_EXTRACTS:])
    if len(extracts) > MOST_EXTRACTS:
        named += f" and {len(extracts) - MOST_EXTRACTS} earlier ones"
    lines = [
        f"Tags: {', '.join(loop.tags)}.",
        f"Samples from {moment(first, loop.timezone)} to {moment(last, loop.timezone)}.",
        f"Extracts, as in the store's extracts view: {named}. Settings: {loop.fingerprint()}.",
    ]
    for request in campaign.requests if campaign else ():
        if measured := request.measured:
            lines.append(f"Request {request.number}: {measured.file}, extract {measured.extract}.")
    return [Text(line) for line in lines]
