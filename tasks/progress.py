"""Progress of long work, for whoever watches. Stages report it; the command shows it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Watcher = Callable[[str, int, int], None]  # what is being done, how much of it, out of how much

# A context variable, because a flow's parameters cannot carry a function.
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def report(stage: str, done: int = 0, total: int = 0) -> None:
    """A total of 0 means that the amount of work is not known."""
    if watcher := _watcher.get():
        watcher(stage, done, total)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)
