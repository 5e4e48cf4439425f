"""One tag's samples, as a historian keeps them."""

from dataclasses import dataclass

from loopnudge.arrays import Array


@dataclass(frozen=True)
class Series:
    time: Array  # datetime64[us], UTC, strictly increasing
    value: Array  # float64; NaN where the sample is text or of bad quality
    state: Array | None = None  # object: the text, such as AUTO, or None; absent if there is none
