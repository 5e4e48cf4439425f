"""Give each column of a table its role.

Every layout is a list of tracks. A track has one time, perhaps a column of tags, and one or more
measures. A wide table is one track of many measures, a long table is one track with tags, and
time and value pairs are many tracks.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

from loopnudge.spelling import listing, with_nearest
from storage.extracts import kinds
from storage.extracts.header import Column, Names, NoTableError, Table
from storage.extracts.kinds import TIMES
from storage.extracts.quality import word_quality
from storage.extracts.reading import Reading, count

_MILLISECONDS = ("ms", "msec", "millis", "millisecond", "milliseconds", "millitm", "timems")
_COUNTERS = ("", "id", "index", "row", "no", "nr", "sample", "record", "unnamed0", "indexlevel0")
_MODES = {"auto", "man", "manual", "cas", "aut", "automatic", "on", "off", "true", "false"}


@dataclass(frozen=True)
class Measure:
    name: str  # its tag; beside a column of tags, what is added to each
    values: tuple[Column, ...]  # the first that is filled counts
    quality: tuple[Column, ...] = ()


@dataclass(frozen=True)
class Track:
    time: tuple[Column, ...]  # to be added up: date, time of day, milliseconds
    measures: tuple[Measure, ...]
    tag: Column | None = None

    @property
    def payload(self) -> list[int]:
        return sorted({c.index for m in self.measures for c in (*m.values, *m.quality)})


def find_tracks(reading: Reading, table: Table, names: Names, sheet_name: str) -> list[Track]:
    tracks = _Layout(reading, table, names, sheet_name).tracks(table.columns)
    if not tracks:
        raise NoTableError("holds no values beside its times")
    used = {c.index for t in tracks for c in (*t.time, t.tag) if c}
    used |= {i for track in tracks for i in track.payload}
    unused = [str(c) for c in table.columns if c.index not in used and c.cells]
    first = tracks[0]
    if first.tag:
        values = listing(str(column) for measure in first.measures for column in measure.values)
        layout = f"Long layout: tags in {first.tag}, values in {values}"
    elif len(tracks) > 1:
        layout = f"{count(len(tracks), 'pair')} of time and values"
    else:
        layout = "Wide layout"
    times = listing(" + ".join(map(str, track.time)) for track in tracks)
    reading.note(f"{layout}, with the time in {times}.")
    if unused:
        reading.note(f"Left out {listing(unused)}.")
    return tracks


@dataclass(frozen=True)
class _Layout:
    reading: Reading
    table: Table
    names: Names
    sheet_name: str

    def tracks(self, columns: list[Column]) -> list[Track]:
        # Tag, time, value, tag, time, value: several long tables side by side.
        repeats = [c for c in columns if c.plain in kinds.TAG_WORDS and c.name == columns[0].name]
        if len(repeats) > 1:
            edges = [*map(columns.index, repeats), len(columns)]
            return [track for a, b in pairwise(edges) for track in self.tracks(columns[a:b])]
        groups = self._time_groups(columns)
        timed = {column.index for group in groups for column in group}
        rest = [c for c in columns if c.index not in timed and c.kind not in TIMES]
        rest = [column for column in rest if not self._is_label(column)]
        if tag := self._tag_column(rest, groups[0][0]):
            time = _one_time([column for group in groups for column in group])
            measures = self._long([column for column in rest if column is not tag])
            return [Track(time, measures, tag)] if measures else []
        # Each value belongs to the time before it, unless the row ends with a time.
        edges = [group[0].index for group in groups]
        value_first = bool(rest) and rest[0].index < edges[0] and rest[-1].index < edges[-1]
        owned: list[list[Column]] = [[] for _ in groups]
        for column in rest:
            before = sum(edge < column.index for edge in edges)
            owned[before if value_first else max(before - 1, 0)].append(column)
        pairs = sum(map(bool, owned)) > 1
        tracks = [
            Track(_one_time(group), self._wide(own, group[0] if pairs else None))
            for group, own in zip(groups, owned, strict=True)
        ]
        return self._distinct([track for track in tracks if track.measures])

    def _chosen(self, key: str, columns: list[Column]) -> list[Column]:
        name = getattr(self.reading.settings, key)
        if not name:
            return []
        every = self.table.columns
        found = [c for c in every if c.name.casefold() == name.casefold()]
        found = found or [c for c in every if str(c.index + 1) == name]
        if not found:
            titles = [column.name for column in every if column.name]
            raise self.reading.refusal(
                f"has no column {with_nearest(name, titles)}, which the loop file gives as {key}. "
                f"Its columns are {listing(titles) or 'unnamed, so give a number'}."
            )
        return [column for column in found if column in columns]

    def _time_groups(self, columns: list[Column]) -> list[list[Column]]:
        """Runs of neighbouring columns that tell the time."""
        chosen = self._chosen("time_column", columns)
        times = [c for c in columns if c.kind in TIMES]
        if chosen:
            halves = {"date": "clock", "clock": "date"}
            times = chosen + [c for c in times if c.kind == halves.get(chosen[0].kind)][:1]
        elif times:
            # Such as the start of the batch, which stands still while the time runs.
            moving = [
                c for c in times if c.kind != "stamp" or len(set(c.cells)) > 1 or len(c.cells) < 3
            ]
            times = moving or times
            if len(times) > 1 or times[0].index < columns[-1].index:
                times += [
                    c
                    for c in columns
                    if not c.cells
                    and c.name != kinds.without_time_words(c.name)
                    and not self.names.wanted(c.name)
                ]
        else:
            times = self._numeric_times(columns)
        if sorted(column.kind for column in times) == ["clock", "date"]:
            groups = [times]
        else:
            groups = []
            for column in sorted(times, key=lambda column: column.index):
                if groups and groups[-1][-1].index == column.index - 1:
                    groups[-1].append(column)
                else:
                    groups.append([column])
        for group in groups:
            near = [c for c in columns if abs(c.index - group[-1].index) == 1 or len(groups) == 1]
            group += [c for c in near if _holds_milliseconds(c) and c not in group][:1]
        return groups

    def _numeric_times(self, columns: list[Column]) -> list[Column]:
        numbers = [c for c in columns if c.kind == "number" and not self.names.wanted(c.name)]
        named = [c for c in numbers if kinds.names_time(c.name) and _runs_one_way(c, columns)]
        if named:
            # T may be a temperature, and a second time the same one in other units.
            best = max(named, key=lambda column: (len(column.plain) > 1, -column.index))
            return [
                c
                for c in named
                if c.name == best.name or (abs(c.index - best.index) == 1 and len(c.plain) > 1)
            ]
        paired = [c for c in numbers if kinds.without_time_words(c.name) != c.name]
        if len(paired) > 1 and 2 * len(paired) == sum(bool(c.cells) for c in columns):
            return paired
        if epochs := [c for c in numbers[:2] if _is_epoch(c) and _runs_one_way(c, columns)]:
            return epochs[:1]
        first = columns[0]
        example = f", whose first cell is {first.cells[0][:40]!r}" if first.cells else ""
        raise NoTableError(
            f"has no column that reads as a time; the first is {first}{example}. In the loop "
            "file's [extract] table, set time_column, and time_format or time_unit"
        )

    def _is_label(self, column: Column) -> bool:
        """A row number, or the word that starts each row of data."""
        if self.names.wanted(column.name):
            return False
        if column.kind == "text":
            return column.name.endswith(":") and len(set(column.cells[:-1])) <= 1
        unsure = not column.name and (column.index > 0 or self.table.header is None)
        if column.plain not in _COUNTERS or unsure:
            return False
        digits = [int(cell) for cell in column.cells[:50] if cell.isdecimal() and len(cell) < 20]
        return len(digits) > 1 and {b - a for a, b in pairwise(digits)} in ({1}, {-1})

    def _tag_column(self, columns: list[Column], time: Column) -> Column | None:
        if chosen := self._chosen("tag_column", columns):
            return chosen[0]
        texts = [column for column in columns if column.kind == "text"]
        holding = [c for c in texts if any(map(self.names.wanted, set(c.cells)))]
        has_value = any(kinds.names_value(column.name) for column in columns)
        worded = [
            column
            for word in kinds.TAG_WORDS
            for column in (columns if has_value else texts)
            if column.plain == word and column.cells
        ]
        repeats = len(set(time.cells)) < 0.7 * len(time.cells) and time.kind != "date"
        if any(self.names.wanted(column.name) for column in columns) and not has_value:
            return next((c for c in worded if repeats and len(set(c.cells)) > 1), None)
        if holding or worded:
            return next((c for c in worded if c in holding), (holding or worded)[0])
        texts = [
            c
            for c in texts
            if not (_is_quality(c) or kinds.names_remark(c.name) or kinds.names_value(c.name))
            and _MODES.isdisjoint(cell.lower() for cell in c.cells)
        ]
        numbers = sum(column.kind == "number" for column in columns)
        if texts and (has_value or self.table.header is None or (repeats and numbers == 1)):
            return texts[0] if len(columns) > 1 else None
        return None

    def _long(self, columns: list[Column]) -> tuple[Measure, ...]:
        quality = self._quality([column for column in columns if _is_quality(column)], columns)
        rest = [c for c in columns if not _is_quality(c) and c not in quality]
        rest = [column for column in rest if not kinds.names_remark(column.name)]
        values = self._chosen("value_column", columns)
        if not values and (values := [c for c in rest if kinds.names_value(c.name)]):
            values += [column for column in rest if column.plain == "state"]
        numbers = [column for column in rest if column.kind == "number"]
        if values or (len(numbers) < 2 and (len(rest) == 1 or self.table.header is None)):
            values = values or numbers or rest[:1]
            return (Measure("", tuple(values), quality),) if values else ()
        if self.table.header is None:
            choices = (f'"{column.index + 1}"' for column in numbers)
            raise self.reading.ambiguity(
                "has no header, and several columns of numbers.", "value_column", *choices
            )
        if len(numbers) == 1 and not any(_MODES & {x.lower() for x in c.cells} for c in rest):
            return (Measure("", tuple(numbers), quality),)
        return tuple(Measure(f".{c.name}", (c,), quality) for c in rest if c.name)

    def _quality(self, found: list[Column], columns: list[Column]) -> tuple[Column, ...]:
        settings = self.reading.settings
        if settings.quality_column is False:
            return ()
        if chosen := self._chosen("quality_column", columns):
            return tuple(chosen)
        flags = [column for column in found if column.plain == "questionable"]
        # Words need no setting, so they come before codes.
        opc = isinstance(settings.good_quality, str)
        main = sorted(
            (column for column in found if column not in flags),
            key=lambda c: (
                not c.cells,
                not (opc and "opc" in c.plain),
                c.kind == "number" and not settings.good_quality,
            ),
        )
        return (*main[:1], *flags)

    def _wide(self, columns: list[Column], own_time: Column | None) -> tuple[Measure, ...]:
        stems = {kinds.without_value_words(c.name).casefold(): c for c in columns}
        own: dict[int, list[Column]] = {}
        bare, values = [], []
        chosen = self._chosen("quality_column", columns)
        for column in columns:
            stem = (kinds.quality_stem(column.name) or "").casefold()
            if self.names.wanted(column.name):
                values.append(column)
            elif column in chosen or self._is_bare_quality(column):
                bare.append((column, values[-1] if values else None))
            elif stem and stem in stems:
                own.setdefault(stems[stem].index, []).append(column)
            elif not kinds.names_remark(column.name) and (column.name or column.cells):
                values.append(column)
        shared = [column for column, _ in bare]
        if len({column.name for column in shared}) < len(shared):  # value, quality, value, quality
            shared = []
            for column, value in bare:
                own.setdefault(value.index if value else -1, []).append(column)
        measures = []
        for column in values:
            quality = own.get(column.index, shared)
            if name := self._name(column, own_time, alone=len(values) == 1):
                measures.append(Measure(name, (column,), self._quality(quality, quality)))
        return tuple(measures)

    def _is_bare_quality(self, column: Column) -> bool:
        if not _is_quality(column) or column.plain == "q":
            return False
        if column.kind == "number":  # and not, say, the quality of the product
            whole = all(cell.isdecimal() for cell in column.cells)
            return whole and not kinds.quality_stem(column.name) and column.plain != "status"
        worded = any(word_quality(cell) is not None for cell in set(column.cells))
        return (worded or not column.cells) and not kinds.quality_stem(column.name)

    def _name(self, column: Column, own_time: Column | None, alone: bool) -> str | None:
        if self.names.wanted(column.name):
            return column.name
        if column.name and not kinds.names_value(column.name):
            return kinds.without_value_words(column.name) if own_time else column.name
        above = [*column.others, *((own_time.name, *own_time.others) if own_time else ())]
        above = [kinds.without_time_words(cell) for cell in above if not kinds.names_value(cell)]
        above = [cell for cell in above if cell and not kinds.is_unit(cell)]
        if own_time or not alone:
            named = next(filter(self.names.wanted, above), above[0] if above else None)
            if named or self.table.header is None:
                return named or f"{self._file_tag()}.{column.index + 1}"
            return f"{column.name} {column.index + 1}" if column.name else None
        stated = {cell for row in self.table.preamble for cell in row if self.names.wanted(cell)}
        labelled = [
            row[1]
            for row in self.table.preamble
            if len(row) > 1 and row[1] and kinds.plain(row[0]) in ("tag", "tagname")
        ]
        return stated.pop() if len(stated) == 1 else labelled[0] if labelled else self._file_tag()

    def _file_tag(self) -> str:
        tag = self.sheet_name or self.reading.request.file_tag(self.reading.path)
        self.reading.nameless = True
        source = "sheet" if self.sheet_name else "file; file_tags sets another name"
        self.reading.note(f"It names no tag, so {tag!r} is named after the {source}.")
        return tag

    def _distinct(self, tracks: list[Track]) -> list[Track]:
        """Columns of one name are told apart by the row above, or must be copies."""
        measures = [measure for track in tracks for measure in track.measures]
        if max(Counter(measure.name for measure in measures).values(), default=0) < 2:
            return tracks
        for row in range(len(self.table.columns[0].others)):
            group, groups = "", {}
            for column in self.table.columns:
                group = groups[column.index] = column.others[row] or group
            joined = {id(m): f"{groups[m.values[0].index]}.{m.name}".lstrip(".") for m in measures}
            units = any(kinds.is_unit(name) for name in groups.values())
            if len(set(joined.values())) == len(measures) and not units:
                return [
                    replace(t, measures=tuple(replace(m, name=joined[id(m)]) for m in t.measures))
                    for t in tracks
                ]
        renamed = []
        for track in tracks:
            first: dict[str, Column] = {}
            kept = []
            for measure in track.measures:
                column = measure.values[0]
                twin = first.setdefault(measure.name, column)
                if twin.cells != column.cells and self.names.wanted(measure.name):
                    raise self.reading.refusal(
                        f"has two different columns named {measure.name!r}, {twin.index + 1} and "
                        f"{column.index + 1}. Rename or delete one."
                    )
                if twin.cells != column.cells:
                    measure = replace(measure, name=f"{measure.name} #{column.index + 1}")
                kept.append(measure)
            renamed.append(replace(track, measures=tuple(kept)))
        return renamed


def _one_time(columns: list[Column]) -> tuple[Column, ...]:
    """Of several columns that tell one time, those that tell it best."""
    milliseconds = [column for column in columns[1:] if _holds_milliseconds(column)]
    by_kind = {kind: [c for c in columns if c.kind == kind] for kind in TIMES}
    stamps, dates, clocks = by_kind.values()
    whole = [c for c in stamps if len(set(c.cells)) > 1 or not clocks]
    if whole:
        best = [
            max(whole, key=lambda c: (len(set(c.cells)), "utc" in c.name.lower() or _has_offset(c)))
        ]
    else:  # a date that a spreadsheet wrote with its midnight is a date
        best = (dates or stamps)[:1] + clocks[:1]
    return (*(best or columns[:1]), *milliseconds[:1])


def _has_offset(column: Column) -> bool:
    return column.cells[0].endswith("Z") or (
        column.cells[0][-6:-5] in ("+", "-") and column.cells[0][-3] == ":"
    )


def _holds_milliseconds(column: Column) -> bool:
    small = all(cell.isdecimal() and len(cell) <= 3 for cell in column.cells)
    return column.plain in _MILLISECONDS and column.kind == "number" and small


def _is_quality(column: Column) -> bool:
    if column.name:
        return kinds.names_quality(column.name)
    cells = {cell.lower() for cell in column.cells}
    return "good" in cells and all(word_quality(cell) is not None for cell in cells)


def _is_epoch(column: Column) -> bool:
    whole = column.cells[0].partition(".")[0]
    return whole.isdecimal() and len(whole) in (10, 13, 16, 19) and whole[0] in "12"


def _runs_one_way(column: Column, columns: list[Column]) -> bool:
    """Nearly always, since a long table starts again with each tag."""
    if column.plain != "t" or len(columns) < 3 or column is columns[0]:
        return True
    numbers = [float(c) for c in column.cells if c.replace(".", "", 1).isdecimal()]
    falls = sum(b < a for a, b in pairwise(numbers))
    return min(falls, sum(b > a for a, b in pairwise(numbers))) <= 0.05 * len(numbers)
