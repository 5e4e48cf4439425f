"""A report's content, and the two ways to write it out. All text in it is plain text."""

from __future__ import annotations

import re
from base64 import b64encode
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from jinja2 import Environment, PackageLoader, StrictUndefined

from tasks.markdown import escape

Tone = Literal["plain", "good", "bad", "caution", "aside"]

_COMMAND = re.compile(r"`(loopnudge [a-z]+)`")


@dataclass(frozen=True)
class Text:
    text: str
    tone: Tone = "plain"
    lead: str = ""  # stands before the text, in bold

    def __bool__(self) -> bool:
        return bool(self.text or self.lead)


@dataclass(frozen=True)
class Grid:
    header: Sequence[str]
    rows: Sequence[Sequence[str | Text]]
    blanks: bool = False  # to be filled in on paper

    def cells(self) -> list[list[Text]]:
        """The header and the rows, less the columns that hold nothing."""
        kept = [i for i in range(len(self.header)) if self.blanks or any(r[i] for r in self.rows)]
        return [
            [Text(cell) if isinstance(cell := row[i], str) else cell for i in kept]
            for row in (self.header, *self.rows)
        ]


@dataclass(frozen=True)
class Picture:
    caption: str
    draw: Callable[[], bytes]  # put off, since drawing is most of a report's cost

    @property
    def uri(self) -> str:
        return "data:image/png;base64," + b64encode(self.draw()).decode()


Block = Text | Grid | Picture


@dataclass(frozen=True)
class Document:
    title: str
    subtitle: str
    sections: dict[str, list[Block]]  # by heading; an empty one is left out

    def html(self) -> str:
        environment = Environment(
            loader=PackageLoader("tasks.report", "."),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters["commands_apart"] = _COMMAND.split
        return environment.get_template("page.html").render(document=self)

    def markdown(self, pictures: bool = True) -> str:
        parts = [f"# {escape(self.title)}", escape(self.subtitle)]
        for heading, blocks in self.sections.items():
            written = [text for block in blocks if (text := _markdown(block, pictures))]
            if written:
                parts += [f"## {escape(heading)}", *written]
        return "\n\n".join(parts) + "\n"


def _markdown(block: Block, pictures: bool) -> str:
    if isinstance(block, Text):
        return _line(block)
    if isinstance(block, Picture):
        return f"![Plot]({block.uri})\n\n{escape(block.caption)}" if pictures else ""
    if block.blanks:
        return ""
    header, *rows = ([_line(cell) for cell in row] for row in block.cells())
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _line(text: Text) -> str:
    lead = escape(text.lead)
    return f"**{lead}** {escape(text.text)}".rstrip() if lead else escape(text.text)
