"""A loop's inbox: a folder where exports arrive. Files are read, never moved or changed."""

from __future__ import annotations

import errno
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from loopnudge.campaign import SIMULATED
from loopnudge.campaign_events import Declined
from loopnudge.errors import LoopnudgeError
from storage import journal
from storage.atomic import write_bytes
from tasks.campaign import Job
from tasks.progress import report
from tasks.record import file_digest, record

SETTLING_SECONDS = 2.0  # a younger file may still be being copied
UNFINISHED = (".tmp", ".part", ".partial", ".filepart", ".crdownload")
CLUTTER = ("thumbs.db", "desktop.ini")


@dataclass(frozen=True)
class Arrival:
    """A file that has been read once."""

    version: str
    time: datetime
    problem: str | None


@dataclass(frozen=True)
class Delivery:
    ingested: tuple[str, ...]
    problems: tuple[str, ...]  # of every file that is still there and cannot be read


_LEDGER = TypeAdapter(dict[str, Arrival])


def folder(job: Job) -> Path:
    return job.loop_file.parent / (job.loop.inbox or Path("inbox", job.loop_file.stem))


def prepare(job: Job) -> None:
    """Make the folder that the operator is told of. A read-only place still has `record`."""
    with suppress(OSError):
        folder(job).mkdir(parents=True, exist_ok=True)


def has_news(job: Job) -> bool:
    return bool(_news(_versions(job), _read_ledger(job)))


def take(job: Job) -> Delivery:
    """Ingest what is new, and see whether it holds the waiting test."""
    versions, ledger = _versions(job), _read_ledger(job)
    news = _news(versions, ledger)
    ledger = {name: arrival for name, arrival in ledger.items() if name in versions}
    for done, name in enumerate(news):
        report("Reading the inbox", done, len(news))
        ledger[name] = Arrival(versions[name], datetime.now(UTC), _ingest(job, folder(job) / name))
    _offer(job, ledger)
    # Last, so that after a crash the files are news again.
    if news:
        write_bytes(_ledger_path(job), _LEDGER.dump_json(ledger))
    return Delivery(
        tuple(name for name in news if not ledger[name].problem),
        tuple(f"{name}: {arrival.problem}" for name, arrival in ledger.items() if arrival.problem),
    )


def _ingest(job: Job, path: Path) -> str | None:
    from tasks.ingest import ingest_file

    try:
        ingest_file(job.loop, path, job.store)
    except LoopnudgeError as error:
        if _is_passing(error):
            raise
        return str(error)
    return None


def _offer(job: Job, ledger: dict[str, Arrival]) -> None:
    """Try each file that came since the proposal: it may have overtaken the approval."""
    for name, arrival in ledger.items():
        campaign = job.latest()
        if not campaign or campaign.waits_for != "export" or campaign.tester in SIMULATED:
            return
        request, path = campaign.approved(), folder(job) / name
        if arrival.time < request.proposed.time:
            continue
        digest = None
        try:
            digest = file_digest(path)
            if not any(d.source == digest and d.time > arrival.time for d in request.declined):
                record(job, path, source="inbox")
        except LoopnudgeError as error:
            if _is_passing(error) or isinstance(error, journal.JournalMovedError):
                raise
            if digest:
                journal.append(
                    job.store, campaign, Declined(reason=f"{name}: {error}", source=digest)
                )


def _is_passing(error: LoopnudgeError) -> bool:
    """A full disk is no fault of the file, which must be tried again."""
    cause = error.__cause__ or error.__context__
    return isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


def _versions(job: Job) -> dict[str, str]:
    """Each finished file, oldest first, with what must change for it to be read again."""
    settings = job.loop.fingerprint("extract", "timezone") + ",".join(job.loop.tags)
    found = []
    for path in folder(job).glob("*"):
        name = path.name.lower()
        if name.startswith((".", "~")) or name.endswith(UNFINISHED) or name in CLUTTER:
            continue
        try:
            stat = path.stat()
        except OSError:
            continue  # taken away since the listing
        if path.is_file() and not 0 <= time.time() - stat.st_mtime < SETTLING_SECONDS:
            found.append((stat.st_mtime_ns, path.name, stat.st_size))
    return {name: f"{size} {changed} {settings}" for changed, name, size in sorted(found)}


def _news(versions: dict[str, str], ledger: dict[str, Arrival]) -> list[str]:
    return [n for n, v in versions.items() if n not in ledger or ledger[n].version != v]


def _ledger_path(job: Job) -> Path:
    return job.store.loop_dir(job.loop.name) / "inbox.json"


def _read_ledger(job: Job) -> dict[str, Arrival]:
    try:
        return _LEDGER.validate_json(_ledger_path(job).read_bytes())
    except (FileNotFoundError, ValidationError):
        return {}  # only a cache: without it the files are read again, and add nothing twice
