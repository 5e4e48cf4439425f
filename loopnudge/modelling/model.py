"""What is known of a loop's plant."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from loopnudge.arrays import Array
from loopnudge.dynamics.plant import Plant, Stage
from loopnudge.modelling.experiments import Conditions
from loopnudge.modelling.mismatch import Mismatch
from loopnudge.modelling.prediction_error import Shape


@dataclass(frozen=True)
class Whitening:
    """What it takes to weigh a new record's errors as the fit weighed its own."""

    shape: Shape
    parameters: Array
    variance: float


@dataclass(frozen=True)
class PlantModel:
    plants: tuple[Plant, ...]  # the best fit, then draws from what it leaves uncertain
    period: float  # s, of simulations
    pivot: float
    limits: tuple[tuple[float | None, float | None], ...]  # of each level's OP
    noise: float  # standard deviation of the outer PV's
    test: Conditions  # of the loop file's step test
    whitening: Whitening
    mismatch: Mismatch | None = None
    step_times: tuple[datetime, ...] = ()  # of the mismatch's windows
    scatter: Array | None = None  # RMS error of steps left out of the fit, over time, by the step


def step_response(stage: Stage, duration: float) -> Array:
    """To a small step, for a unit of it, at 1,000 times."""
    straight = Stage(stage.numerator, stage.denominator, stage.dead_time, stage.lag)
    return straight.respond(np.ones(1000), duration / 1000)


def describe(stage: Stage, duration: float) -> str:
    poles = np.roots(stage.denominator)
    slow = np.abs(poles) * duration < 0.5
    real, ringing = poles[~slow & (poles.imag == 0)].real, poles[~slow & (poles.imag > 0)]
    if slow.any():
        words = [
            f"integrating at {np.diff(step_response(stage, duration))[500] * 1e3 / duration:.3g}/s"
        ]
    else:
        words = [f"gain {stage.numerator[-1] / stage.denominator[-1]:.3g}"]
    if lags := sorted(
        (lag for lag in (*(-1 / real), stage.lag) if lag > duration / 5e3), reverse=True
    ):
        words.append("lag " + " and ".join(f"{lag:.3g} s" for lag in lags))
    for pole in ringing:
        words.append(
            f"a period of {2 * np.pi / abs(pole):.3g} s at damping {-pole.real / abs(pole):.2f}"
        )
    if len(stage.numerator) > 1 and stage.numerator[0]:
        lead = stage.numerator[0] / stage.numerator[1]
        words.append(f"{'lead' if lead > 0 else 'inverse response'} {abs(lead):.3g} s")
    words.append(f"dead time {stage.dead_time:.3g} s")
    return ", ".join(words + ["a curved valve"] * bool(stage.curvature))
