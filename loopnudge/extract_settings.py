"""The loop file's [extract] table: what an export leaves ambiguous."""

from loopnudge.table import Table


class ExtractSettings(Table):
    pass
