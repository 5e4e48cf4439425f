"""Tell a change of plant, and a load upset, from noise and from a change of tuning.

Both tests look at the plant's prediction errors, from OP to PV, in which the tuning has no part.
Each finding carries the curve that it adds to PV, so that the caller can ask whether it matters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc

from loopnudge.arrays import Array
from loopnudge.dynamics.plant import Stage, delay
from loopnudge.modelling.model import step_response
from loopnudge.modelling.prediction_error import PredictionError
from loopnudge.modelling.stage_fit import StageFit

FALSE_ALARM = 0.002
UPSET_SCORE = 6.0  # standard deviations
_DIRECTIONS = 3  # gain, dead time, speed
_PRIOR_FREEDOM = 6  # for which the windows are taken to scatter twice as much as noise explains


@dataclass(frozen=True)
class Split:
    first: int  # window of the changed plant
    curve: Array  # the old plant's output less the new one's, on the latest window's input


@dataclass(frozen=True)
class Upset:
    window: int
    time: float  # s after the step
    score: float  # standard deviations
    curve: Array


def likeliest_loads(fit: StageFit) -> list[Upset]:
    """For each window, the step of load at the plant's input or output that fits its errors."""
    problem, data = fit.problem, fit.problem.data
    stages = replace(fit.stage, curvature=0.0), Stage((1.0,), (data.duration / 50, 1.0))
    shapes = [stage.respond(np.ones(problem.samples), data.period) for stage in stages]
    times = np.linspace(0.03, 0.95, 47) * data.duration
    curves = np.array([delay(s, data.start + t / data.period) for t in times for s in shapes])
    fullest = PredictionError(
        data[[int(np.argmax(data.mask.sum(axis=1)))]], problem.shape, problem.scale
    )
    rows = fullest.innovations(fit.x, curves[:, None])[:, 0]
    norms = np.linalg.norm(rows, axis=1) + 1e-300
    shares, deviation = fit.errors @ rows.T / norms, np.sqrt(fit.variance)
    return [
        Upset(
            i,
            times[k // len(shapes)],
            abs(shares[i, k]) / deviation,
            shares[i, k] / norms[k] * curves[k],
        )
        for i, k in enumerate(np.abs(shares).argmax(axis=1))
    ]


class Screen:
    def __init__(self, fit: StageFit) -> None:
        self.fit, self.data, problem, stage = fit, fit.problem.data, fit.problem, fit.stage
        response = problem.response(stage)
        later = replace(stage, dead_time=stage.dead_time + 0.01 * problem.unit)
        self.curves = np.array(
            [
                response,
                *(100 * (problem.response(s) - response) for s in (later, _slowed(stage, 1.01))),
            ]
        )
        rows = problem.innovations(fit.x, self.curves)
        self.information = np.einsum("iwn,jwn->wij", rows, rows) / fit.variance
        self.scores = np.einsum("iwn,wn->wi", rows, fit.errors) / fit.variance

    def _shift(self, windows: slice) -> tuple[Array, float]:
        """How these windows' plant differs from the fitted one, and the χ² that this explains."""
        score = self.scores[windows].sum(axis=0)
        shift = np.linalg.solve(self.information[windows].sum(axis=0) + np.eye(_DIRECTIONS), score)
        return shift, float(shift @ score)

    def split(self) -> Split | None:
        """The likeliest time of a change, if its two sides differ by more than each scatters."""
        count = len(self.data)
        if count < 2:
            return None
        sides = [(self._shift(slice(k)), self._shift(slice(k, None))) for k in range(1, count)]
        best = int(np.argmax([old[1] + new[1] for old, new in sides]))
        (old, old_gain), (new, new_gain) = sides[best]
        between = old_gain + new_gain - self._shift(slice(None))[1]
        within = sum(self._shift(slice(k, k + 1))[1] for k in range(count)) - old_gain - new_gain
        freedom = _DIRECTIONS * (count - 2) + _PRIOR_FREEDOM
        ratio = between / _DIRECTIONS / ((max(within, 0) + 2 * _PRIOR_FREEDOM) / freedom)
        if fdtrc(_DIRECTIONS, freedom, max(ratio, 0)) > FALSE_ALARM / (count - 1):
            return None
        return Split(best + 1, (old - new) @ self.curves[:, -1])

    def upsets(self) -> list[Upset]:
        """The windows whose errors a step of load explains."""
        loads, found = likeliest_loads(self.fit), []
        scores = np.array([load.score for load in loads])
        for i, load in enumerate(loads):
            # What every window shows is the model's error, or the usual load, and no upset.
            usual = np.median(np.delete(scores, i)) if len(loads) > 1 else 0.0
            unlike_a_change = load.score**2 > self._shift(slice(i, i + 1))[1]
            if load.score > max(UPSET_SCORE, 1.5 * usual) and unlike_a_change:
                found.append(load)
        return found

    def compare(self, split: Split) -> tuple[float, str]:
        """The new plant's gain over the old one's, and the change in words."""
        problem, gains, delays = self.fit.problem, [], []
        for side in (slice(split.first), slice(split.first, None)):
            part = PredictionError(self.data[side], problem.shape, problem.scale)
            stage = StageFit.starting_at(part, self.fit.x).improved(15).stage
            response = step_response(stage, self.data.duration / 2)
            gains.append(response[-1])
            delays.append(np.argmax(response / response[-1] >= 0.5) * self.data.duration / 2000)
        ratio = float(gains[1] / gains[0])
        return ratio, (
            f"the plant's gain became {ratio:.2f} times what it was, and the time to half of its "
            f"response went from {delays[0]:.3g} s to {delays[1]:.3g} s"
        )


def _slowed(stage: Stage, factor: float) -> Stage:
    numerator, denominator = (
        tuple(c * factor ** np.arange(len(c))[::-1]) for c in (stage.numerator, stage.denominator)
    )
    return replace(stage, numerator=numerator, denominator=denominator, lag=stage.lag * factor)
