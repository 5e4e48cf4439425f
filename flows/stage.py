"""Stage functions as Prefect tasks."""

from __future__ import annotations

from collections.abc import Callable
from typing import ParamSpec, TypeVar

from prefect import Task
from prefect.cache_policies import NO_CACHE

P = ParamSpec("P")
R = TypeVar("R")


def stage(function: Callable[P, R], name: str, run_name: str | None = None) -> Task[P, R]:
    # The store is the only memory: a result cached by Prefect could only be staler.
    return Task(
        function, name=name, task_run_name=run_name, cache_policy=NO_CACHE, persist_result=False
    )
