"""Markdown in which users' text stays text."""

import re


def escape(text: str) -> str:
    # The dot, colon and at sign too, or a tag's name could turn into a link.
    return re.sub(r"([\\`*_{}\[\]()<>#+\-!|~&:@$.=])", r"\\\1", " ".join(text.split()))


def table(rows: list[list[str]]) -> str:
    if not rows:
        return ""
    header, *body = (f"| {' | '.join(map(escape, row))} |" for row in rows)
    return "\n".join([header, "|" + " --- |" * len(rows[0]), *body])
