"""The retune flow: every loop of a folder, spread over a task runner."""

import os
from concurrent.futures import BrokenExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger
from prefect.settings import get_current_settings
from prefect.task_runners import ProcessPoolTaskRunner, TaskRunner

from flows.artifacts import publish_fleet
from flows.attendance import summon
from flows.stage import stage
from loopnudge.errors import LoopnudgeError
from storage import journal
from storage.store import Store
from tasks.progress import report
from tasks.retune import Checkup, check_loop, loop_files

check = stage(check_loop, "check loop")
publish_report = stage(publish_fleet, "publish report")


@flow(name="retune")
def retune_flow(loops: str, store: str, dask_address: str | None = None) -> list[dict[str, Any]]:
    """Take each loop's inbox, analyse it, and ask an operator for a test if the loop fails."""
    paths, checkups = loop_files(Path(loops))
    opened = Store.open(Path(store).resolve(), create=True)
    checkups += _check_all(paths, opened, dask_address)
    for checkup in checkups:
        for problem in checkup.problems:
            get_run_logger().warning("%s: %s", checkup.loop_file, problem)
        if checkup.loop and checkup.campaign and (campaign := journal.latest(opened, checkup.loop)):
            summon(opened, campaign)  # a run of its own, so that waiting holds no worker
    publish_report(opened, checkups)
    return [asdict(checkup) for checkup in sorted(checkups, key=lambda c: c.loop_file)]


def _check_all(paths: list[Path], store: Store, dask_address: str | None) -> list[Checkup]:
    checkups = _spread(paths, store, dask_address)
    # A worker that dies takes its pool's other loops with it, so each of those gets its own.
    for path in paths:
        if isinstance(checkups[path], BrokenExecutor):
            checkups |= _spread([path], store, dask_address)
    return [
        result if isinstance(result, Checkup) else Checkup(str(path), problems=(repr(result),))
        for path, result in checkups.items()
    ]


def _spread(paths: list[Path], store: Store, dask_address: str | None) -> dict[Path, object]:
    """Each loop's Checkup, or the exception that ended its task."""
    results: dict[Path, object] = {}
    with _task_runner(dask_address, len(paths)) as runner:
        futures = [
            runner.submit(check, {"loop_file": str(path), "store": str(store.root)})
            for path in paths
        ]
        for path, future in zip(paths, futures, strict=True):
            report("Checking loops", len(results), len(paths))
            try:
                results[path] = future.result()
            except Exception as error:
                results[path] = error
    return results


def _task_runner(dask_address: str | None, loops: int) -> TaskRunner[Any]:
    if not dask_address:
        # Processes, because the analysis is CPU-bound and threads would take turns.
        most = get_current_settings().tasks.runner.process_pool_max_workers or _cores()
        return ProcessPoolTaskRunner(max_workers=max(1, min(most, loops)))
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise LoopnudgeError("A Dask cluster needs loopnudge's `dask` extra. Install it.") from None
    return DaskTaskRunner(address=dask_address)


def _cores() -> int:
    """Those that this process may use, which in a container are fewer than the machine has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
