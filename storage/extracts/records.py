"""JSON: lists of records with a time, however deep they lie, as the PI Web API nests them."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

from storage.extracts import reading as limits
from storage.extracts.decoding import Decoder
from storage.extracts.kinds import names_time, plain
from storage.extracts.reading import Reading, printable, too_large
from storage.extracts.sheet import Sheet, grid_sheet, number_text

_NAMES = ("name", "tagname", "tag", "label", "path")
_SPACE = re.compile(r"\s*")


def json_sheet(reading: Reading, decoder: Decoder) -> Sheet:
    data = bytearray()
    for chunk in decoder.chunks(whole_lines=False):
        data += chunk
        if len(data) > limits.MOST_BYTES_WHOLE:
            raise too_large(reading.path, limits.MOST_BYTES_WHOLE)
    try:
        records = list(_records(reading, list(_documents(data.decode())), None))
    except (ValueError, RecursionError) as error:
        raise reading.refusal(f"is not valid JSON: {error}. Export it again.") from None
    if not records:
        raise reading.refusal("holds no records with a time, such as Items[].Timestamp.")
    keys = list(dict.fromkeys(key for record in records for key in record))
    reading.require_width(len(keys))
    reading.note("JSON.")
    rows = [[record.get(key, "") for key in keys] for record in records]
    return grid_sheet([list(map(printable, keys)), *rows], named=True)


def _documents(text: str) -> Iterator[Any]:
    """One, or one on each line."""
    decode, position = json.JSONDecoder().raw_decode, 0
    while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        document, position = decode(text, position)
        yield document


def _records(reading: Reading, node: Any, tag: str | None) -> Iterator[dict[str, str]]:
    if isinstance(node, list):
        for item in node:
            yield from _records(reading, item, tag)
    elif isinstance(node, dict):
        keys = {plain(key): key for key in node}
        if rows := _columns_as_rows(node):
            yield from (_record(row, tag) for row in rows)
            return
        nests = any(
            isinstance(value, list) and value and isinstance(value[0], dict)
            for key, value in node.items()
            if plain(key) != "errors"
        )
        if not nests and any(names_time(key) and not isinstance(node[key], dict) for key in node):
            yield _record(node, tag)
            return
        if node.get("Errors"):
            reading.note(f"The server reported errors: {printable(str(node['Errors']))[:200]}")
        name = next((node[keys[key]] for key in _NAMES if key in keys), tag)
        for key, value in node.items():
            named = key if key in reading.request.wanted else name
            yield from _records(reading, value, named if isinstance(named, str) else tag)


def _columns_as_rows(node: dict[str, Any]) -> list[dict[str, Any]]:
    """Of {"time": [...], "PV": [...]}."""
    lists = {key: value for key, value in node.items() if isinstance(value, list) and value}
    times = [value for key, value in lists.items() if names_time(key)]
    if not times or isinstance(times[0][0], dict):
        return []
    columns = {key: value for key, value in lists.items() if len(value) == len(times[0])}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _record(node: dict[str, Any], tag: str | None) -> dict[str, str]:
    record = {"Tag": printable(tag)} if tag else {}
    record |= {key: _text(value) for key, value in node.items()}
    # The number of a system state, such as No Data, is no measurement.
    if any(isinstance(value, dict) and value.get("IsSystem") for value in node.values()):
        record["Good"] = "false"
    return record


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return _text(value.get("Name", value.get("Value")))
    if isinstance(value, float):
        return number_text(value)
    return "" if value is None or isinstance(value, list) else printable(str(value))
