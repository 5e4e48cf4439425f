"""Tell a signal's motion from its noise."""

import numpy as np
from scipy.signal import savgol_coeffs, savgol_filter

from loopnudge.arrays import Array


def smoothed(signal: Array) -> Array:
    """A Savitzky-Golay fit, of the width that best predicts each sample from its neighbours."""

    def left_out(width: int) -> float:
        own_weight = savgol_coeffs(width, 2)[width // 2]
        return float(np.std(signal - savgol_filter(signal, width, 2))) / (1 - own_weight)

    widths = [width for width in (5, 7, 11, 15, 21, 31, 45) if width <= len(signal)]
    return savgol_filter(signal, min(widths, key=left_out), 2) if widths else signal


def noise_level(values: Array) -> float:
    """The standard deviation of white noise on a smooth signal, from its second differences."""
    return float(1.4826 * np.median(np.abs(np.diff(values, 2))) / np.sqrt(6))
