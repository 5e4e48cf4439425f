"""Find a sticking valve: one whose stem, and not OP, explains PV.

Oscillation alone proves nothing, since tight tuning oscillates too. But a tightly tuned loop
still obeys a linear plant, and a sticking one obeys it only once OP is passed through the valve.

A stem that jumps cannot simply be simulated: OP turns back right after each jump, so a band that
is 1 % too wide misses it. Instead the stem is read back from PV, blurred, and the staircase that
a sticking valve could have made is fitted to that by dynamic programming.

Shapes: v valves, w windows, c cells of time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import toeplitz

from loopnudge.arrays import Array
from loopnudge.modelling.experiments import Experiments, slow_part
from loopnudge.modelling.invariance import likeliest_loads
from loopnudge.modelling.shapes import fit_shapes
from loopnudge.modelling.stage_fit import StageFit

LEAST_MISFIT = 0.015  # of the output's range; a valve that does less harm can be lived with
IMPROVEMENT = 0.35  # the sticking valve must leave less than this share of the misfit
IMPROVEMENT_ON_ONE = 0.8  # the same, against a plant fitted to each window alone
PRICE, REVERSAL_PRICE = 40.0, 5.0  # χ² that a valve must earn, and more for each turn
CHANCE_LOAD = 9.0  # χ² that the best of many loads explains in pure noise
FEWEST_REVERSALS = 3  # a valve that never moves looks just like a load that is being rejected
DITHER = 4.0  # standard deviations; noise on OP keeps a valve with a narrower band moving
CELLS = 250
SCATTER = 0.2  # of the band, from one jump to the next


@dataclass(frozen=True)
class Stiction:
    band: float  # OP units
    jumps: bool  # False for backlash
    free_misfit: float  # shares of the output's range
    stuck_misfit: float


@dataclass(frozen=True)
class _Valve:
    band: float
    stem: Array  # (w, samples)
    jumps: int = 0


def find_stiction(data: Experiments, sign: float, noise: float) -> Stiction | None:
    """`data` holds a few recent windows of the stage that OP drives, and `noise` is OP's."""
    free = fit_shapes(data, sign, curves=False, most=3).best
    if np.median(_misfits(free)) < LEAST_MISFIT:
        return None
    cells = _Cells(data)
    bands = float(np.median(np.ptp(cells.op, axis=1))) * np.geomspace(0.03, 0.8, 14)
    tried = []
    # A linear plant explains a hunting valve by a dead time that is not there.
    prompt = free.x.copy()
    prompt[free.problem.shape.delay_index] /= 3
    starts = free, StageFit.starting_at(free.problem, prompt), free
    for find, fit, rounds in zip(
        (cells.staircase, cells.staircase, cells.backlash), starts, (4, 4, 2), strict=True
    ):
        valve = _Valve(0.0, data.input)
        for turn in range(rounds):
            valve = find(fit, valve, bands)
            if not np.ptp(valve.stem):
                break
            before, fit = (
                fit,
                fit_shapes(data.driven_by(valve.stem), sign, curves=False, most=3).best,
            )
            tried.append((fit, valve))
            stalled = turn and fit.problem.count * np.log(before.variance / fit.variance) < 5
            if stalled or np.median(_misfits(fit) / _misfits(free)) > 1 - 0.2 * turn:
                break

    price = PRICE * (2 if len(data) == 1 else 1)  # one window may hold an unlucky run of loads

    def beats(fit: StageFit, valve: _Valve, rival: StageFit) -> bool:
        evidence = fit.problem.count * np.log(rival.variance / fit.variance)
        # A step of load moves PV while OP has not, and so looks like a jump of the stem.
        evidence -= sum(max(load.score**2 - CHANCE_LOAD, 0) for load in likeliest_loads(rival))
        reversals = _reversals(valve.stem)
        hunts = reversals >= FEWEST_REVERSALS and valve.band > DITHER * noise
        better = np.median(_misfits(fit) / _misfits(rival)) < IMPROVEMENT
        return bool(hunts and better and evidence > price + REVERSAL_PRICE * reversals)

    if not (tried := [pair for pair in tried if beats(*pair, free)]):
        return None
    fit, valve = min(tried, key=lambda pair: pair[0].variance)
    # A curved valve, a plant of higher order or one that has changed must not pass for stiction.
    if not beats(fit, valve, free := fit_shapes(data, sign).best):
        return None
    singly = [_misfits(fit_shapes(data[[i]], sign, most=3).best)[0] for i in range(len(data))]
    if np.median(_misfits(fit) / singly) > IMPROVEMENT_ON_ONE:
        return None
    misfits = (float(np.median(_misfits(each))) for each in (free, fit))
    return Stiction(valve.band, valve.jumps > 0, *misfits)


def _misfits(fit: StageFit) -> Array:
    span = np.ptp(slow_part(fit.problem.data.output), axis=1)
    return np.std(slow_part(fit.problem.disturbance(fit.x)), axis=1) / np.maximum(span, 1e-300)


def _reversals(stem: Array) -> int:
    moves = [row[row != 0] for row in np.diff(stem)]
    return sum(int((row[1:] * row[:-1] < 0).sum()) for row in moves)


class _Cells:
    """The records averaged over cells of time, one of which starts at the step."""

    def __init__(self, data: Experiments) -> None:
        self.data, samples = data, data.input.shape[1]
        self.width = max(round(samples / CELLS), 1)
        self.first = data.start % self.width
        self.count = (samples - self.first) // self.width
        self.cell_of = np.clip((np.arange(samples) - self.first) // self.width, 0, self.count - 1)
        self.op = self.mean(data.input)

    def mean(self, signal: Array) -> Array:
        whole = signal[..., self.first : self.first + self.count * self.width]
        return whole.reshape(*signal.shape[:-1], self.count, self.width).mean(axis=-1)

    def _left(self, fit: StageFit, stems: Array) -> Array:
        """The power (v, w) of what each stem leaves unexplained, for a free gain of the plant."""
        problem, basis = fit.problem, fit.problem.starting_states(fit.stage)
        output = problem.remove(basis, self.data.output)
        responses = problem.remove(basis, fit.stage.respond(stems, self.data.period))
        power, shared = (responses**2).sum(axis=-1), (responses * output).sum(axis=-1)
        gain = np.clip(shared / (power + 1e-300), 0.5, 2)
        return np.maximum((output**2).sum(axis=-1) - 2 * gain * shared + gain**2 * power, 1e-300)

    def backlash(self, fit: StageFit, _: _Valve, bands: Array) -> _Valve:
        """A stem that trails OP by the band. It forgets small errors, so it can be simulated."""
        bands = np.geomspace(bands[0] / 2, bands[-1] / 2, 2 * len(bands))
        band = np.repeat(bands, 3)[:, None]
        position = start = self.data.input[:, 0] + band * np.tile([-1, 0, 1], len(bands))[:, None]
        stems = np.empty((len(band), *self.data.input.shape))
        for k, wanted in enumerate(self.data.input.T):
            position = np.minimum(np.maximum(position, wanted - band), wanted + band)
            stems[..., k] = position - start
        left = np.log(self._left(fit, stems)).reshape(len(bands), 3, -1)
        best = int(np.argmin(left.min(axis=1).sum(axis=1)))
        rows = 3 * best + left[best].argmin(axis=0)
        return _Valve(2 * float(bands[best]), stems[rows, np.arange(len(rows))])

    def staircase(self, fit: StageFit, guess: _Valve, bands: Array) -> _Valve:
        stage, data, problem = fit.stage, self.data, fit.problem
        pulse = self.mean(stage.respond(1.0 * (self.cell_of == 1), data.period))
        effect = toeplitz(np.r_[pulse[1:], pulse[-1]], np.eye(1, self.count)[0] * pulse[1])
        basis = problem.starting_states(stage)
        states = np.linalg.qr(self.mean(basis).T)[0]
        effect -= states @ (states.T @ effect)
        noise = fit.variance / self.width + (0.01 * np.std(data.output)) ** 2

        def unexplained(stem: Array) -> Array:
            return problem.remove(basis, data.output - stage.respond(stem, data.period))

        def correction(left: Array, shapes: Array, spread: float) -> Array:
            """The sum of these shapes (k, c) that, added to the stem, explains what is left."""
            columns = effect @ shapes.T
            normal = columns.T @ columns + noise / spread**2 * np.eye(len(shapes))
            return np.linalg.solve(normal, columns.T @ self.mean(left).T).T @ shapes

        blur = correction(unexplained(guess.stem), np.eye(self.count), bands[len(bands) // 2])
        blurred = self.mean(guess.stem) + blur
        valves = []
        for slip in (1.0, 0.5):
            for band, stairs in zip(bands, _stairs(self.op, blurred, bands, slip), strict=True):
                stem = stairs[:, self.cell_of]
                for row, levels, left in zip(stem, stairs, unexplained(stem), strict=True):
                    treads = np.cumsum(np.diff(levels, prepend=levels[0]) != 0)
                    shapes = 1.0 * (treads == np.arange(treads[-1] + 1)[:, None])
                    row += correction(left, shapes, 0.03 * band)[self.cell_of]
                pulls = np.abs(self.op[:, 1:] - stairs[:, :-1])[np.diff(stairs) != 0]
                valves.append(
                    _Valve(float(np.median(pulls)) if len(pulls) else band, stem, len(pulls))
                )
        powers = self._left(fit, np.array([valve.stem for valve in valves]))
        return valves[int(np.argmin(np.log(powers).sum(axis=1)))]


def _stairs(op: Array, target: Array, bands: Array, slip: float) -> Array:
    """The staircases (v, w, c) nearest the target that jump when OP has pulled about a band.

    `slip` is the share of the band that a jump covers.
    """
    band, count = bands[:, None, None], op.shape[1]
    heading = np.sign(op - op[:, np.maximum(np.arange(count) - 3, 0)])
    # A tread starts at any cell, or before the record at one of a few levels.
    before = op[:, :1] + band * np.linspace(-0.9, 0.9, 9)
    levels = np.concatenate([before, op - (1 - slip) * band * heading], axis=-1)
    early = before.shape[-1]
    cost = np.full(levels.shape, np.inf)
    cost[..., :early] = 0.0
    origin = np.zeros(levels.shape, int)
    for k in range(count):
        held, tread = cost[..., : early + k], levels[..., : early + k]
        pull = np.abs(op[:, k, None] - tread) / band
        leaving = held + (np.maximum(1 - pull, 0) / SCATTER) ** 2
        origin[..., early + k], cost[..., early + k] = leaving.argmin(axis=-1), leaving.min(axis=-1)
        held += (np.maximum(pull - 1, 0) / SCATTER) ** 2
        cost[..., : early + k + 1] += (
            (levels[..., : early + k + 1] - target[:, k, None]) / band
        ) ** 2
    stairs = np.empty((*levels.shape[:2], count))
    for index in np.ndindex(levels.shape[:2]):
        tread_index, end = int(cost[index].argmin()), count
        while end:
            start = max(tread_index - early, 0)
            stairs[index][start:end] = levels[index][tread_index]
            tread_index, end = origin[index][tread_index], start
    return stairs
