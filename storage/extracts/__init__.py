"""Read historian extracts."""

from __future__ import annotations

import zlib
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from storage.extracts.reading import Reading, Request
from storage.tables import TIME

__all__ = ["Reading", "Request", "read_samples"]


def read_samples(reading: Reading) -> Iterator[pa.Table]:
    import pandas as pd

    path = reading.path
    frame = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path, dtype=str)
    if [name.lower() for name in frame.columns[:3]] == ["tag", "timestamp", "value"]:
        tag, time, cell = (frame.iloc[:, i] for i in range(3))
    else:
        long = frame.melt(frame.columns[0], value_name="cell").dropna()
        time, tag, cell = (long.iloc[:, i] for i in range(3))
    try:
        seconds = pd.to_timedelta(time.astype(float), "s")
        reading.anchor = reading.request.start or reading.request.default_start
        time = seconds + reading.anchor
    except (ValueError, TypeError):
        time = pd.to_datetime(time, utc=True, format="ISO8601")
    value = pd.to_numeric(cell, errors="coerce").to_numpy(float)
    text = np.isnan(value)
    good = ~text | tag.isin(reading.request.modes).to_numpy()
    reading.tags = dict.fromkeys(tag.unique(), 1)
    reading.bad = int((~good).sum())
    reading.checksum = zlib.crc32(value.tobytes() + time.to_numpy("M8[us]").tobytes())
    yield pa.table(
        {
            "tag": pa.array(tag, pa.string()).dictionary_encode(),
            "time": pa.array(time).cast(TIME, safe=False),
            "value": pa.array(value, mask=text),
            "state": pa.array(cell.astype(str).where(text), pa.string()).dictionary_encode(),
            "good": good,
            "bad_value": pa.nulls(len(value), pa.float64()),
        }
    )
