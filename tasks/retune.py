"""The scheduled look at each loop: take its inbox, analyse, and open a campaign if it fails."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from loopnudge.campaign import Campaign
from loopnudge.errors import LoopnudgeError
from loopnudge.loopfile import load_loop
from storage.journal import JournalMovedError
from tasks import inbox
from tasks.campaign import Job, begin, outcome_holds

if TYPE_CHECKING:
    from loopnudge.analysis import Analysis


@dataclass(frozen=True)
class Checkup:
    loop_file: str
    loop: str | None = None
    verdict: Literal["pass", "fail", "unknown", "error"] = "error"
    ingested: int = 0  # files
    campaign: str | None = None  # the open one
    opened: bool = False  # by this run
    note: str | None = None
    problems: tuple[str, ...] = ()


def loop_files(folder: Path) -> tuple[list[Path], list[Checkup]]:
    """The folder's loop files, and a Checkup for each that cannot be used."""
    paths = sorted(p for p in folder.resolve().glob("*.toml") if not p.name.startswith("."))
    if not paths:
        raise LoopnudgeError(f"{folder} holds no loop file (*.toml). `loopnudge init` writes one.")
    named: dict[str, list[Path]] = {}
    unusable = []
    for path in paths:
        try:
            named.setdefault(load_loop(path).name, []).append(path)
        except LoopnudgeError as error:
            unusable.append(Checkup(str(path), problems=(str(error),)))
    for name, twins in named.items():
        if len(twins) > 1:
            problem = f"{' and '.join(p.name for p in twins)} name the same loop. Rename one."
            unusable += [Checkup(str(path), name, problems=(problem,)) for path in twins]
    return [same[0] for same in named.values() if len(same) == 1], unusable


def check_loop(loop_file: str, store: str) -> Checkup:
    """Safe to repeat at any point, and to run beside anything else."""
    checkup = Checkup(loop_file)
    try:
        job = Job.load(loop_file, store)
        checkup = replace(checkup, loop=job.loop.name)
        delivery = inbox.take(job)
        checkup = replace(checkup, ingested=len(delivery.ingested), problems=delivery.problems)
        analysis, campaign = job.analyze(), job.latest()
        checkup = replace(checkup, verdict=analysis.verdict)
        if campaign and not campaign.closed:
            return replace(checkup, campaign=campaign.id)
        if analysis.diagnosis:
            return replace(checkup, note=str(analysis.diagnosis))
        if analysis.verdict != "fail":
            return checkup
        if campaign and not _has_new_evidence(job, campaign, analysis):
            note = f"Campaign {campaign.id} ended as {campaign.status}, and no step has come since."
            return replace(checkup, note=note)
        campaign = begin(job, "operator", None)
        return replace(checkup, campaign=campaign.id, opened=True)
    except JournalMovedError:
        return check_loop(loop_file, store)
    except LoopnudgeError as error:
        return replace(checkup, verdict="error", problems=(*checkup.problems, str(error)))


def _has_new_evidence(job: Job, campaign: Campaign, analysis: Analysis) -> bool:
    """Another day of steady running is no reason to ask an operator again."""
    closed = campaign.closed
    assert closed
    if closed.settings != job.loop.fingerprint() or not closed.data_until:
        return True
    stepped = any(w.used and w.step_time > closed.data_until for w in analysis.windows)
    return stepped and not outcome_holds(job, campaign)
