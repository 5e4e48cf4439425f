"""What is deployed: for which store, under which name, and on what schedule."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

from loopnudge.errors import LoopnudgeError

HOURLY = "0 * * * *"


@dataclass(frozen=True)
class Plan:
    store: Path
    name: str = "loopnudge"
    loops: Path | None = None  # the folder that the retune flow goes through
    cron: str | None = None  # hourly, if there is a folder
    timezone: str = "UTC"
    dask_address: str | None = None

    def check(self) -> None:
        """Find mistakes now, and not when the schedule first fires."""
        if not re.fullmatch(r"\w[\w-]{0,99}", self.name):
            raise LoopnudgeError("Write --name with letters, digits, - and _ only.")
        if self.cron and not self.loops:
            raise LoopnudgeError("--cron schedules the retune flow. Give its folder with --loops.")
        if self.loops and not self.loops.is_dir():
            raise LoopnudgeError(
                f"{self.loops} is not a folder. Give --loops that of the loop files."
            )
        try:
            ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise LoopnudgeError(
                f"{self.timezone!r} is not a time zone. Write --timezone like Europe/Berlin."
            ) from None
        if self.cron:
            self._check_cron(self.cron)
        if self.dask_address:
            from flows.task_runners import require_dask

            require_dask()

    @staticmethod
    def _check_cron(cron: str) -> None:
        from prefect.client.schemas.schedules import CronSchedule

        try:
            CronSchedule(cron=cron)
        except ValueError:
            raise LoopnudgeError(
                f"{cron!r} is not a cron schedule. Write minute, hour, day, month and weekday, "
                'such as --cron "30 6 * * 1-5".'
            ) from None
