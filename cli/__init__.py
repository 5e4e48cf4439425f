"""The loopnudge command."""
