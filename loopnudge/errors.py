"""The errors that users are meant to read."""


class LoopnudgeError(Exception):
    """Bad input or a store that cannot be used. The message names the cause and the next step."""


class UnusableExportError(LoopnudgeError):
    """An export does not hold the pending step test. Asking again costs no test."""
