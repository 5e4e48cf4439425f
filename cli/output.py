"""Results go to standard output; progress and complaints go to standard error."""

from __future__ import annotations

import json
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from tasks.progress import watched_by

WIDEST = 100
QUIET_SECONDS = 5.0  # between lines of progress in a log
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(*paragraphs: str | None) -> None:
    """Wrapped for a terminal. In a pipe each stays one line, which is easier to search."""
    width = min(shutil.get_terminal_size().columns, WIDEST)
    for text in paragraphs:
        if text and sys.stdout.isatty() and not text.startswith(" ") and "\n" not in text:
            text = textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
        if text is not None:
            print(_harmless(text), flush=True)


def complain(text: str) -> None:
    print(_harmless(text), file=sys.stderr, flush=True)


def show_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False), flush=True)


def show_table(rows: Sequence[Sequence[str]]) -> None:
    """The first row is the header. No cell is ever cut: people type these numbers."""
    from rich.cells import cell_len

    if not rows:
        return
    cells = [[" ".join(cell.split()) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    say("")
    for row in cells:
        padded = (cell + " " * (w - cell_len(cell)) for cell, w in zip(row, widths, strict=True))
        say(("  " + "   ".join(padded)).rstrip())


def command_line(*words: str | Path) -> str:
    """A loopnudge command, quoted for this system's shell and indented."""
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    own = Path(sys.argv[0])  # under run.py, the command is not on the PATH
    name = str(own) if own.stem == "loopnudge" and not shutil.which("loopnudge") else "loopnudge"
    return "  " + join([name, *map(str, words)])


@contextmanager
def progress() -> Iterator[None]:
    """Show what the stages report: as a bar in a terminal, or else as a line now and then."""
    if not sys.stderr.isatty():
        with watched_by(_Logbook()):
            yield
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn("line"),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Working", total=None)

        def show(stage: str, done: int, total: int) -> None:
            bar.tasks[0].total = total or None  # update() cannot take a total away
            bar.update(task, description=_harmless(stage), completed=min(done, 0.999 * total))

        with watched_by(show):
            yield


class _Logbook:
    def __init__(self) -> None:
        self.last = time.monotonic()

    def __call__(self, stage: str, done: int, total: int) -> None:
        if time.monotonic() - self.last >= QUIET_SECONDS:
            self.last = time.monotonic()
            complain(f"{stage}: {done} of {total}" if total else f"{stage} ...")


def _harmless(text: str) -> str:
    """Names come from files, and must not drive the terminal."""
    return _CONTROLS.sub("?", text)
