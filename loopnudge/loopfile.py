"""Read a loop file."""

import tomllib
from pathlib import Path

from loopnudge.settings import Loop


def load_loop(path: str | Path) -> Loop:
    return Loop.model_validate(tomllib.loads(Path(path).read_text(encoding="utf-8")))
