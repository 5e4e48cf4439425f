"""Find a sticking valve: one whose stem, and not OP, explains PV.

Oscillation alone proves nothing, since tight tuning oscillates too. But a tightly tuned loop
still obeys a linear plant, and a sticking one obeys it only once OP is passed through the valve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from loopnudge.arrays import Array
from loopnudge.modelling.experiments import Experiments, slow_part
from loopnudge.modelling.shapes import fit_shapes
from loopnudge.modelling.stage_fit import StageFit

LEAST_MISFIT = 0.01  # of the output's range; a valve that does less harm can be lived with
IMPROVEMENT = 0.6  # the sticking valve must leave less than this share of the misfit
LEAST_EVIDENCE = 40.0  # χ², for each window
SLIPS = (0.0, 0.5, 1.0)  # share of the band that the stem jumps when it breaks free
OFFSETS = np.linspace(-0.9, 0.9, 7)  # where in its band the stem starts


@dataclass(frozen=True)
class Stiction:
    band: float  # OP units
    slip: float
    free_misfit: float  # shares of the output's range
    stuck_misfit: float


def stem(op: Array, band: Array, slip: Array, offset: Array) -> Array:
    """The stem's positions (valves, w, n) for OP (w, n). The rest are columns (valves, 1)."""
    position, gap = op[:, 0] + band * offset, band * (1 - slip)
    positions = np.empty((op.shape[1], *position.shape))
    for k, wanted in enumerate(op.T):
        pull = wanted - position
        position = np.where(np.abs(pull) < band, position, wanted - np.copysign(gap, pull))
        positions[k] = position
    return np.moveaxis(positions, 0, -1)


def _misfits(fit: StageFit) -> Array:
    data = fit.problem.data
    span = np.ptp(slow_part(data.output), axis=1)
    return np.std(slow_part(fit.problem.disturbance(fit.x)), axis=1) / np.maximum(span, 1e-300)


def _scan(
    data: Experiments, fit: StageFit, bands: Array, slips: tuple[float, ...]
) -> tuple[float, float, Array]:
    """The band and slip that explain the output best, with the plant's gain left free."""
    valves = np.array(list(product(bands, slips, OFFSETS)))
    stems = stem(data.input, *valves.T[..., None])
    stems = stems - stems[..., :1]
    basis = fit.problem.starting_states(fit.stage)
    output = fit.problem.remove(basis, data.output)
    responses = fit.problem.remove(basis, fit.stage.respond(stems, data.period))
    power, shared = (responses**2).sum(axis=-1), (responses * output).sum(axis=-1)
    gain = np.clip(shared / (power + 1e-300), 0.5, 2)
    left = (output**2).sum(axis=-1) - 2 * gain * shared + gain**2 * power
    left = np.log(np.maximum(left, 1e-300)).reshape(-1, len(OFFSETS), len(data))
    best = int(np.argmin(left.min(axis=1).sum(axis=1)))
    rows = best * len(OFFSETS) + left[best].argmin(axis=0)
    return valves[rows[0], 0], valves[rows[0], 1], stems[rows, np.arange(len(data))]


def find_stiction(data: Experiments, sign: float) -> Stiction | None:
    """`data` holds a few recent windows of the stage that OP drives."""
    free = fit_shapes(data, sign, curves=False, most=3).best
    if np.median(_misfits(free)) < LEAST_MISFIT:
        return None
    reach = float(np.median(np.ptp(slow_part(data.input), axis=1)))
    coarse, stuck, tried = reach * np.geomspace(0.02, 0.9, 22), free, []
    for _ in range(3):
        band, slip, _ = _scan(data, stuck, coarse, SLIPS)
        # A stem that jumps does so at quite other times if the band is a few percent off.
        band, slip, stems = _scan(data, stuck, band * np.geomspace(0.8, 1.25, 25), (slip,))
        if not np.ptp(stems):
            break
        stuck = fit_shapes(replace(data, input=stems), sign, curves=False, most=3).best
        tried.append((stuck, band, slip))
        if stuck.variance > free.variance and np.median(_misfits(stuck) / _misfits(free)) > 0.9:
            break
    if not tried:
        return None
    stuck, band, slip = min(tried, key=lambda valve: valve[0].variance)

    def beats(rival: StageFit) -> bool:
        evidence = stuck.problem.count * np.log(rival.variance / stuck.variance)
        better = np.median(_misfits(stuck) / _misfits(rival)) < IMPROVEMENT
        return bool(better and evidence > LEAST_EVIDENCE * len(data) * stuck.inflation)

    # A curved valve or a plant of higher order must not pass for stiction.
    if not (beats(free) and beats(free := fit_shapes(data, sign).best)):
        return None
    return Stiction(
        float(band), float(slip), *(float(np.median(_misfits(f))) for f in (free, stuck))
    )
