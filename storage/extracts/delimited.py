"""Delimited text. Arrow parses the chunks that are regular, and Python's csv the rest."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pyarrow as pa
import pyarrow.csv as arrow_csv

from storage.extracts import reading as limits
from storage.extracts.decoding import Decoder
from storage.extracts.kinds import is_comment, kind_of
from storage.extracts.reading import Reading
from storage.extracts.sheet import HEAD_ROWS, Batch, Grid, Sheet, columns_of

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_HEAD_BYTES = 1 << 20
_LEAST_HEAD_LINES = 40


def delimited_sheet(reading: Reading, decoder: Decoder) -> Sheet:
    csv.field_size_limit(max(csv.field_size_limit(), 4 * limits.MOST_LINE_BYTES))
    lines = max(decoder.first.count(b"\n", 0, _HEAD_BYTES) + 1, _LEAST_HEAD_LINES)
    text = b"\n".join(decoder.first.split(b"\n", lines)[: min(lines, HEAD_ROWS)])
    separator = reading.settings.separator or _choose_separator(text)
    head, starts = [], [0]
    for row, end in _rows(text, separator):
        reading.require_width(len(row))
        head.append([cell.strip() for cell in row])
        starts.append(end)
    encoding = "" if decoder.encoding == "utf-8" else f" in {decoder.encoding}"
    reading.note(f"Text{encoding}, separated by {_SEPARATORS.get(separator, repr(separator))}.")

    def batches(start: int, width: int) -> Iterator[Batch]:
        usual = Counter(len(row) for row in head[start:] if any(row)).most_common(1)[0][0]
        line, skip = starts[start] + 1, starts[start]
        for chunk in decoder.chunks():
            if skip:
                *dropped, chunk = chunk.split(b"\n", skip)
                skip -= len(dropped)
            if chunk:
                columns = _regular(chunk, separator, usual, width)
                lines = len(columns[0]) if columns else chunk.count(b"\n")
                columns = columns or _irregular(reading, chunk, separator, usual, width, line)
                yield Batch(line, columns)
                line += lines

    return Sheet(head, batches, separator=separator)


def _rows(chunk: bytes, separator: str) -> Iterator[tuple[list[str], int]]:
    """Each row, and the number of lines up to its end."""
    if separator == " ":
        chunk, separator = _spaces_to_tabs(chunk), "\t"
    reader = csv.reader(io.StringIO(chunk.decode()), delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield row, reader.line_num


def _spaces_to_tabs(chunk: bytes) -> bytes:
    """Spaces separate, but not in quotes, nor between a date and its time."""
    kept = rb'("[^"\n]*"|[-/.]\d+ \d\d?:\d\d[\d:.]*(?: [AP]M\b)?|\bdate +time\b)'
    chunk = re.sub(rb"(?m)^ +| +$", b"", chunk)
    return re.sub(kept + rb"| +", lambda found: found[1] or b"\t", chunk, flags=re.IGNORECASE)


def _choose_separator(text: bytes) -> str:
    """The one that cuts most lines alike, into most cells that are times or numbers."""
    lines = [line for line in text.split(b"\n") if line.strip()]
    sample = [line[:2000] for line in lines[len(lines) // 3 :: max(len(lines) // 60, 1)]]

    def merit(separator: str) -> float:
        rows = [row for line in sample for row, _ in islice(_rows(line, separator), 1)]
        shares = [
            sum(kind_of(cell) != "text" for cell in cells) / len(cells)
            for row in rows
            if len(row) > 1 and (cells := [cell.strip() for cell in row if cell.strip()])
        ]
        return sum(shares)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    if max(merits[separator] for separator in "\t;,|") > 0.15 * len(sample):
        merits[" "] = 0  # padding beside a real separator
    return max(merits, key=merits.__getitem__) if any(merits.values()) else ","


def _regular(chunk: bytes, separator: str, usual: int, width: int) -> list[pa.Array] | None:
    """The columns, if every line is one row of the usual width."""
    if separator == " ":
        chunk, separator = _spaces_to_tabs(chunk), "\t"
    quoted = b'"' in chunk
    if quoted and separator.encode() + b' "' in chunk:
        return None
    names = [str(number) for number in range(usual)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(chunk),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(chunk) + 1),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    if quoted and len(table) != chunk.count(b"\n"):
        return None
    columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
    if any(cell.strip() for extra in columns[width:] for cell in extra.unique().to_pylist()):
        return None
    return columns[:width] + [pa.nulls(len(table), pa.string())] * (width - usual)


def _irregular(
    reading: Reading, chunk: bytes, separator: str, usual: int, width: int, first: int
) -> list[pa.Array]:
    rows: Grid = []
    line = first
    for row, end in _rows(chunk, separator):
        if first + end > line + 1 and any(
            c.partition("\n")[2].count(separator) >= usual - 1 for c in row
        ):
            raise reading.refusal(f"has a quote that is never closed, in line {line}. Remove it.")
        if len(row) > width and "".join(row[width:]).strip() and _is_data(row):
            raise reading.refusal(
                f"has {len(row)} cells in line {line}, and {width} columns. Put quotes around "
                f"names and numbers that hold {separator!r}, or export with another separator."
            )
        rows.append(row)
        line = first + end
    if rows and not chunk.endswith(b"\n") and len(rows[-1]) < usual and _is_data(rows[-1]):
        reading.skip("that is cut off", 1, f"line {line - 1}, the last")
        rows.pop()
    if any(len(row) < usual and len(row) > 1 and _is_data(row) for row in rows):
        reading.note("Some rows have fewer cells than others; their last were taken as empty.")
    return columns_of(rows, width)


def _is_data(row: list[str]) -> bool:
    kinds = (kind_of(cell.strip()) for cell in row)
    return bool(row) and not is_comment(row[0]) and any(k not in ("text", "empty") for k in kinds)
