"""In-memory DuckDB connections, and text made safe for SQL."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb

OFFLINE = {"autoinstall_known_extensions": "false"}  # plant networks are closed


@contextmanager
def connect(
    spill: Path | None = None, memory: str | None = None
) -> Iterator[duckdb.DuckDBPyConnection]:
    """A connection in UTC that spills under `spill` what does not fit in `memory`."""
    with tempfile.TemporaryDirectory(dir=spill) as folder:
        limits = {"memory_limit": memory, "threads": "2"} if memory else {}
        connection = duckdb.connect(config={**OFFLINE, **limits, "temp_directory": folder})
        try:
            run(connection, "SET TimeZone = 'UTC'", "SET enable_progress_bar = false")
            yield connection
        finally:
            connection.close()


def run(connection: duckdb.DuckDBPyConnection, *statements: str) -> None:
    for statement in statements:
        connection.execute(statement).fetchall()


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def escaped(path: Path) -> str:
    """The path as a glob that matches only itself."""
    return re.sub(r"[*?\[]", r"[\g<0>]", path.as_posix())


def read_parquet(globs: Iterable[str]) -> str:
    # A folder named a=b on the way to the store is no partition.
    return f"read_parquet([{', '.join(map(literal, globs))}], hive_partitioning = false)"
