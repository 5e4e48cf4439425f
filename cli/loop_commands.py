"""The commands that take a loop's history in: ingest and analyze."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from cli.options import AsJson, LoopFile, Start, StoreFolder, parse_start
from cli.output import complain, progress, say, show_json
from loopnudge.errors import LoopnudgeError


def register(app: typer.Typer) -> None:
    app.command()(ingest)
    app.command()(analyze)


def ingest(
    loop_file: LoopFile,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Historian extracts.")],
    store: StoreFolder,
    start: Start = None,
) -> None:
    """Add historian extracts to the store."""
    from cli.stages import stages_for

    anchor, failed = parse_start(start), 0
    with stages_for(loop_file, store, create=True) as stages:
        for path in files:
            try:
                with progress():
                    lines = stages.ingest(path, anchor)
            except LoopnudgeError as error:
                if len(files) == 1:
                    raise
                complain(str(error))
                failed += 1
            else:
                say(*lines)
    if failed:
        raise LoopnudgeError(f"{failed} of {len(files)} files could not be ingested.")


def analyze(loop_file: LoopFile, store: StoreFolder, as_json: AsJson = False) -> None:
    """Find the loop's steps, identify its gains, and judge them."""
    from cli.stages import stages_for
    from cli.views import show_analysis

    with stages_for(loop_file, store) as stages, progress():
        document = stages.analyze()
    if as_json:
        show_json(document)
    else:
        show_analysis(stages.job.loop, stages.job.analyze(), loop_file, store)
