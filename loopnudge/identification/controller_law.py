"""Regressors that explain OP by SP and PV, for each way that a PID and its log can be arranged.

Given the filter time, OP is linear in the gains, so the paper's nonlinear least squares comes
down to a search over that one number.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

from loopnudge.arrays import Array
from loopnudge.noise import smoothed

MOST_SUBSTEPS = 10


@dataclass(frozen=True)
class Record:
    """One controller's signals on an even grid."""

    sp: Array
    pv: Array
    op: Array
    feedforward: Array | None
    rows: Array  # bool: samples that were really recorded
    missing: Array  # bool: samples that were bad
    period: float
    step: slice  # the samples over which the setpoint stepped
    stepped: bool  # False for an inner controller, whose setpoint never rests


@dataclass(frozen=True)
class Law:
    weight: float | None = 1.0  # of the setpoint in P; None leaves it to the fit
    integral: bool = True
    derivative: Literal["error", "pv"] | None = None
    tf: float = 0.0
    trail: int = 0  # samples by which the logged OP trails SP and PV
    filtered: bool = False  # the logged PV holds noise that the controller did not see
    early: float = 0.0  # s by which the step came before the middle of its logging interval
    blurred: bool = False  # the samples at the step itself are not to be believed


class Regressors:
    def __init__(self, record: Record, period: float) -> None:
        """`period` is the controller's, which may be shorter than the record's."""
        self.record, self.period = record, period
        self.sp, self.pv = record.sp - record.sp[0], record.pv - record.sp[0]
        self.substeps = int(np.clip(round(record.period / period), 1, MOST_SUBSTEPS))

    @cached_property
    def integral(self) -> Array:
        """Forward Euler at the controller's period, through trapezoids at the record's."""
        error, h = self.sp - self.pv, self.record.period
        return h * np.cumsum(error) - (h + self.period) / 2 * error

    @cached_property
    def rough(self) -> Array:
        """The part of PV that is noise rather than motion."""
        return self.pv - smoothed(self.pv)

    @cached_property
    def _between_samples(self) -> tuple[Array, Array]:
        """SP and PV, less their roughness, as the controller saw them between logged samples."""
        logged = np.arange(len(self.pv))
        fine = np.arange((len(logged) - 1) * self.substeps + 1) / self.substeps
        sp = self.sp[fine.astype(int)]
        if not self.record.stepped:
            sp = CubicSpline(logged, self._smooth_sp)(fine)
        return sp, CubicSpline(logged, self.pv - self.rough)(fine)

    @cached_property
    def _smooth_sp(self) -> Array:
        return self.sp if self.record.stepped else smoothed(self.sp)

    def derivative(self, law: Law) -> dict[str, Array]:
        tick, kick = self.record.period / self.substeps, law.derivative == "error"
        sp, pv = (self.sp, self.pv) if self.substeps == 1 else self._between_samples
        source = kick * sp - pv
        pole = (2 * law.tf - tick) / (2 * law.tf + tick)
        slope = lfilter([1, -1], [1, -pole], source - source[0]) / (law.tf + tick / 2)
        slope = slope[:: self.substeps]
        if self.substeps > 1:
            # Noise is new at every tick, so the filter passes it at its high-frequency gain.
            noise = kick * (self.sp - self._smooth_sp) - self.rough
            slope = slope + noise / (law.tf + self.period / 2)
        columns = {"kd": slope, "state": pole ** np.arange(0.0, len(source), self.substeps)}
        return {name: _trailing(column, law.trail) for name, column in columns.items()}

    def others(self, law: Law) -> dict[str, Array]:
        columns = {"kp": (1.0 if law.weight is None else law.weight) * self.sp - self.pv}
        if law.integral:
            columns["ki"] = self.integral + law.early * self.sp
        if law.weight is None:
            columns["weight"] = self.sp
        if law.filtered:
            columns["filtered"] = self.rough
        if self.record.feedforward is not None and np.ptp(self.record.feedforward):
            columns["feedforward"] = self.record.feedforward
        columns = {name: _trailing(column, law.trail) for name, column in columns.items()}
        if law.blurred:
            for k in range(self.record.step.start - 1, self.record.step.stop + 1)[:8]:
                columns[f"blur {k}"] = 1.0 * (np.arange(len(self.sp)) == k)
        return columns


def _trailing(column: Array, samples: int) -> Array:
    if not samples:
        return column
    return column[np.clip(np.arange(len(column)) - samples, 0, len(column) - 1)]
