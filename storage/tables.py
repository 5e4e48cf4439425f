"""Small Parquet tables, read and written whole."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from loopnudge.errors import LoopnudgeError
from storage.journal_schema import Columns

TIME = pa.timestamp("us", "UTC")
_TYPES = {
    "VARCHAR": pa.string(),
    "VARCHAR[]": pa.list_(pa.string()),
    "DOUBLE": pa.float64(),
    "INTEGER": pa.int32(),
    "BIGINT": pa.int64(),
    "BOOLEAN": pa.bool_(),
    "TIMESTAMPTZ": TIME,
}


class DamagedFileError(LoopnudgeError):
    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(
            f"Cannot read the store's file {path}: {cause}. `loopnudge verify` checks the store, "
            "and says how to mend it."
        )
        self.path, self.cause = path, cause


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        raise DamagedFileError(path, str(error).rstrip(". \n")) from None


def arrow_schema(columns: Columns) -> pa.Schema:
    return pa.schema([(name, _TYPES[kind]) for name, kind, *_ in columns])


def to_bytes(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, write_page_checksum=True)
    return sink.getvalue().to_pybytes()


def read_table(path: Path) -> pa.Table:
    with reading(path):
        file = pq.ParquetFile(pa.BufferReader(path.read_bytes()), page_checksum_verification=True)
        return file.read(use_threads=False)
