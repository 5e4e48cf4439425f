"""The loopnudge library: arrays and dataclasses in and out."""
