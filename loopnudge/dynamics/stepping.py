"""Closed loops with limits, valve curves and stiction, advanced one sample at a time.

Shapes: m controllers, p plants, n samples. Each sample is one (m, p) array.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from loopnudge.arrays import Array
from loopnudge.dynamics.pid import Pid, RunningPid
from loopnudge.dynamics.plant import Plant, Stage, curve, tustin

DIVERGED = 1e12


class _Filter:
    """Transposed direct form II, with one set of coefficients for each plant."""

    def __init__(self, filters: Sequence[tuple[Array, Array]], rows: int) -> None:
        length = max(len(a) for _, a in filters)
        padded = np.array([[np.pad(c, (0, length - len(c))) for c in pair] for pair in filters])
        self.b, self.a = np.ascontiguousarray(padded.transpose(1, 2, 0)[:, :, None])
        self.state = np.zeros((length, rows, len(filters)))

    def __call__(self, signal: Array) -> Array:
        output = self.b[0] * signal + self.state[0]
        self.state[:-1] = self.state[1:] + self.b[1:] * signal - self.a[1:] * output
        return output


class _RunningStage:
    def __init__(self, stages: Sequence[Stage], period: float, level: Array, spent: int) -> None:
        """`spent` samples of the dead time have already passed in the controller."""
        rows = len(level)
        lags = [tustin((1.0,), (stage.lag, 1.0), period) for stage in stages]
        self.valve = _Filter(lags, rows) if any(stage.lag for stage in stages) else None
        self.process = _Filter([tustin(s.numerator, s.denominator, period) for s in stages], rows)
        self.curvature = np.array([stage.curvature for stage in stages])
        self.curved, self.level = bool(self.curvature.any()), level[:, None]
        self.rest = curve(self.level, self.curvature)
        samples = np.maximum([stage.dead_time / period - spent for stage in stages], 0)
        self.whole, self.part = samples.astype(int), samples % 1
        self.pipe = np.zeros((self.whole.max() + 2, len(stages), rows))
        self.columns, self.now = np.arange(len(stages)), 0
        self.earlier = np.zeros((rows, len(stages)))

    def __call__(self, signal: Array) -> Array:
        if self.valve:
            signal = self.valve(signal)
        if self.curved:
            signal = curve(signal + self.level, self.curvature) - self.rest
        self.now = (self.now + 1) % len(self.pipe)
        self.pipe[self.now] = signal.T
        late = self.pipe[self.now - self.whole, self.columns].T
        signal, self.earlier = late + self.part * (self.earlier - late), late
        return self.process(signal)


def step_through(
    plants: Sequence[Plant],
    pids: Sequence[Pid],
    period: float,
    sp: Array,
    noise: Sequence[Array],
    level: Array,
    stiction: float,
) -> tuple[Array, Array]:
    """PV and OP, each (levels, m, p, n). The arguments are those of ClosedLoop.run."""
    levels, (rows, samples) = range(len(pids)), sp.shape
    stages = [
        _RunningStage([plant[i] for plant in plants], period, level, spent=int(i == levels[-1]))
        for i in levels
    ]
    controllers = [RunningPid(pid, period) for pid in pids]
    pv, op = np.zeros((2, len(pids), samples, rows, len(plants)))
    for i, added in enumerate(noise):
        pv[i] = np.moveaxis(added, -1, 0)
    command = stem = np.zeros((rows, len(plants)))
    with np.errstate(all="ignore"):
        for k in range(samples):
            stem = np.where(abs(command - stem) < stiction, stem, command) if stiction else command
            signal = stem
            for i in reversed(levels):
                signal = stages[i](signal)
                pv[i, k] += signal
            command = sp[:, k, None]
            for i in levels:
                command = op[i, k] = controllers[i](command, pv[i, k])
    for signal in (pv, op):
        if not np.abs(signal[:, -1]).max() < DIVERGED:
            np.clip(np.nan_to_num(signal, nan=DIVERGED), -DIVERGED, DIVERGED, out=signal)
    return np.moveaxis(pv, 1, -1), np.moveaxis(op, 1, -1)
