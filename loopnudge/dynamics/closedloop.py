"""Closed-loop responses and stability margins of many controllers on many plants.

Shapes: m controllers, p plants, n samples, f frequencies. Levels are ordered outer, inner.

A linear loop is solved in the frequency domain, which needs no Python loop over samples.
Loops that meet a limit or a valve's curve are stepped through sample by sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from loopnudge.arrays import Array
from loopnudge.dynamics.pid import Pid
from loopnudge.dynamics.plant import Plant, Stage
from loopnudge.dynamics.stepping import step_through

# The FFT runs on a circle outside the unit one, so that what wraps around has decayed to this.
WRAP = 1e-8
PAIRS_AT_ONCE = 128  # keeps the spectra in the processor's cache


@dataclass(frozen=True)
class Margins:
    stable: Array  # (m, p)
    sensitivity: Array  # (m, p, levels): Ms of each loop, with the loops inside it closed


class ClosedLoop:
    def __init__(self, plants: Sequence[Plant], period: float, samples: int) -> None:
        self.plants, self.period, self.samples = plants, period, samples
        self.curved = any(stage.curvature for plant in plants for stage in plant)
        self._size = fft.next_fast_len(samples, real=True)
        radius = WRAP ** (-1 / self._size)
        self._decay = radius ** -np.arange(samples)
        self._lag = np.exp(-2j * np.pi * fft.rfftfreq(self._size)) / radius
        angles = np.geomspace(0.1 / samples, 0.999 * np.pi, 160)
        self.angles = np.unique(np.r_[angles, np.linspace(0.3, 3.1, 30)])  # radians a sample

    def _spectra(self, lag: Array) -> list[Array]:
        """For each level, the plants' transfer functions (p, f) at z⁻¹ = lag."""
        s = 2 / self.period * (1 - lag) / (1 + lag)

        def transfer(stage: Stage, least: float) -> Array:
            whole, part = divmod(max(stage.dead_time / self.period, least), 1)
            late = lag ** int(whole) * (1 - part + part * lag)
            poles = np.polyval(stage.denominator, s) * (1 + stage.lag * s)
            return np.polyval(stage.numerator, s) / poles * late

        levels = list(zip(*self.plants, strict=True))
        return [
            np.array([transfer(stage, least=i == len(levels) - 1) for stage in stages])
            for i, stages in enumerate(levels)
        ]

    @cached_property
    def _on_fft_circle(self) -> list[Array]:
        return self._spectra(self._lag)

    @cached_property
    def _nyquist(self) -> tuple[Array, list[Array]]:
        """The contour starts on the real axis, just clear of the integrators at z = 1."""
        lag = np.exp(
            -np.r_[0.1 / self.samples * np.exp(1j * np.linspace(0, 1.4, 6)), 1j * self.angles]
        )
        return lag, self._spectra(lag)

    def loop_gains(self, pids: Sequence[Pid], level: Array | float = 0.0) -> list[Array]:
        """L of each loop (m, p, f) along the Nyquist contour, which ends on `angles`."""
        lag, plants = self._nyquist
        curvature = np.array([plant[0].curvature for plant in self.plants])
        slope = np.maximum(1 + 2 * curvature * np.reshape(level, (-1, 1)), 1e-6)
        outer = pids[0].transfer(lag, self.period)[1] * plants[0] * slope[..., None]
        if len(pids) == 1:
            return [outer]
        forward, feedback = pids[1].transfer(lag, self.period)
        inner = feedback * plants[1]
        return [outer * forward * plants[1] / (1 + inner), inner]

    def margins(self, pids: Sequence[Pid], level: Array | float = 0.0) -> Margins:
        """Stable if 1 + L does not wind around the origin; the plants themselves are stable."""
        stable, peaks = np.ones((len(pids[0]), len(self.plants)), bool), []
        for gain in self.loop_gains(pids, level):
            difference = 1 + gain
            # The winding number changes only where the curve crosses the negative real axis.
            real, imag = difference.real[..., 1:], difference.imag[..., 1:]
            left = (
                real[..., :-1] * np.abs(imag[..., 1:]) + real[..., 1:] * np.abs(imag[..., :-1]) < 0
            )
            crossings = (np.diff((imag < 0).view(np.int8), axis=-1) * left).sum(axis=-1)
            stable &= (crossings == 0) & (difference.real[..., [0, -1]] > 0).all(axis=-1)
            peaks.append(1 / np.abs(difference[..., -len(self.angles) :]).min(axis=-1))
        return Margins(stable, np.stack(peaks, axis=-1))

    def run(
        self,
        pids: Sequence[Pid],
        sp: Array,
        noise: Sequence[Array] = (),
        level: Array | float = 0.0,
        stiction: float = 0.0,
        stable: Array | bool = True,
    ) -> tuple[Array, Array]:
        """PV and OP, each (levels, m, p, n), as deviations from rest.

        `sp` is (m, n). `noise` holds what is added to each level's PV, (m, p, n).
        `level` is where the outer stage's input rests, from the pivot of its curve.
        Pairs (m, p) that are marked as not `stable` may be given any response.
        """
        rows = len(pids[0])
        level = np.broadcast_to(level, rows)
        pv, op = np.empty((2, len(pids), rows, len(self.plants), self.samples))
        nonlinear = np.full(rows, self.curved or stiction > 0)
        if not nonlinear.all():
            stride = max(PAIRS_AT_ONCE // len(self.plants), 1)
            for first in range(0, rows, stride):
                part = slice(first, first + stride)
                some = [pid[part] for pid in pids]
                pv[:, part], op[:, part] = self._solve(some, sp[part], [n[part] for n in noise])
            for pid, output in zip(pids, op, strict=True):
                beyond = (output.min(axis=-1) < pid.low) | (output.max(axis=-1) > pid.high)
                nonlinear |= (beyond & stable).any(axis=1)
        if nonlinear.any():
            pv[:, nonlinear], op[:, nonlinear] = step_through(
                self.plants,
                [pid[nonlinear] for pid in pids],
                self.period,
                sp[nonlinear],
                [n[nonlinear] for n in noise],
                level[nonlinear],
                stiction,
            )
        return pv, op

    def _solve(
        self, pids: Sequence[Pid], sp: Array, noise: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        """Valid for loops that are stable, or grow by less than 1 / WRAP within the record."""

        def forth(signal: Array) -> Array:
            return fft.rfft(signal * self._decay, self._size)

        def back(spectrum: Array) -> Array:
            return fft.irfft(spectrum, self._size)[..., : self.samples] / self._decay

        plants, r = self._on_fft_circle, forth(sp)[:, None]
        v: list[Array | float] = [*map(forth, noise), 0.0, 0.0]
        forward, feedback = pids[0].transfer(self._lag, self.period)
        if len(pids) == 1:
            op = (forward * r - feedback * v[0]) / (1 + feedback * plants[0])
            return [back(plants[0] * op + v[0])], [back(op)]
        inner_forward, inner_feedback = pids[1].transfer(self._lag, self.period)
        # Inner OP is a·(outer OP) + b, and outer PV is `path` times inner OP plus its noise.
        closed = 1 / (1 + inner_feedback * plants[1])
        a, path = inner_forward * closed, plants[0] * plants[1]
        b = -inner_feedback * closed * v[1] if len(noise) > 1 else 0.0
        op = (forward * r - feedback * (v[0] + path * b)) / (1 + feedback * path * a)
        inner_op = a * op + b
        pv = [back(path * inner_op + v[0]), back(plants[1] * inner_op + v[1])]
        return pv, [back(op), back(inner_op)]
