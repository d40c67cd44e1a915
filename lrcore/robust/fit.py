"""The robust fit: sweep until the factors settle, probe the residual, add what is there, repeat."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lrcore.blocks import Array, Block, Matrix, PerRow
from lrcore.linalg import orthonormalise, triangular_inverse, triangular_root
from lrcore.robust import noise as noise_model
from lrcore.robust.kernels import INLIERS, OBSERVED
from lrcore.robust.noise import OPEN_CUTOFF, SUSPECT_FACTOR, TIGHT_CUTOFF, Noise
from lrcore.robust.probe import Spectrum, probe
from lrcore.robust.rescue import rescue
from lrcore.robust.sweeps import Factors, Swept, careful_sweep, current_u, quick_sweep, regauged
from lrcore.run import Advance, Run

MAX_SWEEPS = 600
TOLERANCE = 0.005  # A sweep that moves the fit by less than this much of the noise is the last.
ROUGHLY = 0.15  # The same, for a fit that is good enough to probe.
LAST_ADDITION = 8
NEARLY = 0.04
PATIENCE = 20
CHEAP_WORK = 3e7
CAREFUL_MEMORY = 4e6


class Estimate(NamedTuple):
    """Factors, and the noise of each entry: rows[i] * noise.columns[j]."""

    u: Array
    v: Array
    rows: Array
    noise: Noise
    leftover: float = 0.0  # The height of the strongest direction left in the residual.
    supported: int = 0  # How many directions stand above the noise.
    trailing: bool = False  # The spectrum has no last direction, so the rank is a choice.

    @property
    def rank(self) -> int:
        return int(self.v.shape[1])


class FitState(NamedTuple):
    factors: Factors
    noise: Noise
    growing: bool = True
    slow: bool = False  # Quick sweeps have stalled.
    trailing: bool = False
    stalled: int = 0  # Of the sweeps `since`, those in which the noise hardly fell.
    since: int = 0  # Sweeps since the rank or the window last changed.
    width: int = 12  # Of the next probe.
    peak: int = 0
    setbacks: int = 0  # Additions that did not raise the rank past its peak.
    leftover: float = 0.0
    supported: int = 0
    forced: bool = False
    rescues: int = 0
    rescued: bool = False


class Sweep(NamedTuple):
    """What a sweep showed."""

    unrest: float  # The change in the fit or in the noise, relative to the noise.
    strong: int  # Directions that stand above the noise.
    hollow: bool  # The weakest direction holds next to nothing.
    even: bool  # No line is much noisier than the rest.
    columns: Array


@dataclass(frozen=True)
class RobustFit:
    """`rank` is reached even if the data does not support it; `most` only bounds the search."""

    matrix: Matrix
    run: Run
    stage: str
    rank: int | None = None
    most: int | None = None
    max_iter: int | None = None
    tol: float | None = None

    def from_nothing(self, magnitude: float, quartile: float) -> Estimate:
        height, width = self.matrix.shape
        noise = noise_model.first_noise(width, self.matrix.dtype, magnitude, quartile)
        rows = np.full(height, noise.deviation)
        return self.from_estimate(Estimate(np.zeros((height, 0)), np.zeros((width, 0)), rows, noise))

    def from_estimate(self, start: Estimate) -> Estimate:
        u, v = start.u, start.v
        factors = Factors(v, np.eye(v.shape[1]), v, None, u.mean(axis=0), u.T @ u / len(u))
        self.run.once(
            f"{self.stage}: start", lambda: self.matrix.sum(place, PerRow(u), PerRow(start.rows))
        )
        first = FitState(
            factors, start.noise, not start.trailing, peak=factors.rank, trailing=start.trailing
        )
        state = self.run.loop(self.stage, first, self._advance, self.max_iter or MAX_SWEEPS)
        factors, noise = state.factors, state.noise
        found, rows = self.run.once(
            f"{self.stage}: finish", lambda: self.matrix.sum(hand_over, factors.gauge, noise)
        )
        return Estimate(
            found.values, factors.v, rows.values, noise, state.leftover, state.supported,
            state.trailing,
        )

    def _advance(self, state: FitState, iteration: int) -> Advance:
        if not state.factors.rank and not iteration:
            # Probe before any sweep: left to itself, mostly-zero data looks exact at rank 0.
            grown = self._grow(state, iteration, 1.0, force=False)
            if grown.factors.rank:
                return Advance(grown, state.noise.deviation, False)
        state, sweep = self._sweep(state)
        noise, rank = state.noise, state.factors.rank
        rough = sweep.unrest < ROUGHLY or state.stalled % PATIENCE == PATIENCE - 1
        done = False
        if state.since < 2:
            pass
        elif sweep.strong < rank and not state.forced and (rough or sweep.hollow):
            state = _restarted(state, factors=_first(state.factors, sweep.strong))
        elif noise.exact and sweep.unrest < ROUGHLY and sweep.even:
            state, done = state._replace(leftover=0.0), True
        elif not state.growing:
            # Entries near the cutoff can swap sides for ever; that is no reason to go on.
            tolerance = NEARLY if state.trailing else TOLERANCE
            tolerance = self.tol or tolerance * max(1, state.stalled / PATIENCE) ** 2
            done = sweep.unrest < (ROUGHLY if noise.exact else tolerance)
            if rank and not state.rescued and (done or sweep.unrest < NEARLY):
                state = self._rescue(state, iteration, sweep)
                done = done and state.since > 0
        elif rough:
            observed = float(np.quantile(sweep.columns[OBSERVED], 0.75) / self.matrix.shape[0])
            state = self._grow(state, iteration, observed)
        return Advance(state._replace(supported=sweep.strong), noise.deviation, bool(done))

    def _sweep(self, state: FitState) -> tuple[FitState, Sweep]:
        height, width = self.matrix.shape
        rank, before = state.factors.rank, state.noise
        careful = bool(rank) and self._wants_care(state)
        if careful:
            momentum = min(0.8, state.since / (state.since + 3))
            swept = careful_sweep(self.matrix, state.factors, before, momentum)
        else:
            swept = quick_sweep(self.matrix, state.factors, before)
        cutoff = TIGHT_CUTOFF if state.growing else OPEN_CUTOFF
        noise = noise_model.updated(before, swept.totals, height, rank, careful, cutoff)
        factors, strengths = _aligned(swept, before)

        edge = (np.sqrt(height) + np.sqrt(width)) / np.sqrt(noise.density + 1e-12)
        sweep = Sweep(
            unrest=max(swept.change, abs(np.log(noise.deviation / before.deviation))),
            # The careful sweep's prior has already shrunk the weak directions.
            strong=int((strengths > (0.45 if careful else 1.02) * edge).sum()),
            hollow=bool(rank and strengths[-1] < 0.1 * edge),
            even=not swept.totals.uneven_rows and noise.columns.max() < SUSPECT_FACTOR,
            columns=swept.totals.columns,
        )
        stalled = state.stalled + (noise.deviation > 0.95 * before.deviation)
        slow = state.slow or (stalled >= PATIENCE - 2 and noise.density < 0.7)
        state = state._replace(factors=factors, noise=noise, since=state.since + 1)
        return state._replace(stalled=int(stalled), slow=bool(slow)), sweep

    def _wants_care(self, state: FitState) -> bool:
        height, width = self.matrix.shape
        rank, noise = state.factors.rank, state.noise
        if width * rank**2 > CAREFUL_MEMORY:
            return False
        cheap = height * width * max(rank, 8) ** 2 <= CHEAP_WORK
        gappy = noise.density < 0.85 * noise.share and rank <= 12
        thin = noise.density * min(height, width) < 4 * rank
        return cheap or gappy or thin or state.slow

    def _grow(
        self, state: FitState, iteration: int, observed: float, force: bool = True
    ) -> FitState:
        """Add the directions that the residual shows, or else open the window for the finish."""
        factors, noise, side = state.factors, state.noise, min(self.matrix.shape)
        if state.trailing:
            return _restarted(state, growing=False)._replace(since=1)
        random = self.run.random(1, iteration)
        spectrum = probe(self.matrix, factors.v, factors.gauge, noise, state.width, random)
        # Weighting distorts strong directions, and their echoes must not count as new ones.
        count = int((spectrum.heights > max(1.0, 0.4 * spectrum.heights[0])).sum())
        trailing = not self.rank and _trails_off(spectrum, noise)
        if trailing:
            count = min(int((spectrum.heights > 1).sum()), LAST_ADDITION)
        # Past half of a line's entries, a further direction fits noise as readily as signal.
        most = self.rank or min(self.most or side, max(1, int(observed * side / 2)))
        count = min(count, most - factors.rank) if state.setbacks < 3 else 0
        if self.rank and (state.forced or (count <= 0 and force and not noise.exact)):
            count = min(self.rank - factors.rank, len(spectrum.heights))
            state = state._replace(forced=state.forced or count > 0)
        if count <= 0:
            leftover = float(spectrum.heights[0])
            return _restarted(state, growing=False, leftover=leftover)._replace(since=1)
        rank = factors.rank + count
        return _restarted(
            state,
            factors=_extended(factors, spectrum.directions[:, :count], noise),
            width=max(state.width, min(count, 64)),
            peak=max(state.peak, rank),
            setbacks=state.setbacks + (rank <= state.peak),
            trailing=trailing,
        )

    def _rescue(self, state: FitState, iteration: int, sweep: Sweep) -> FitState:
        # In real data uneven lines are the rule, and a second opinion on each gains nothing.
        if state.trailing or state.rescues >= 3:
            return state._replace(rescued=True)
        random = self.run.random(2, iteration)
        factors, noise, mended = rescue(
            self.matrix, state.factors, state.noise, sweep.columns[INLIERS], random
        )
        state = state._replace(factors=factors, noise=noise, rescues=state.rescues + 1)
        # Mended rows may let columns be mended in turn, or uncover a further direction.
        return _restarted(state, growing=True) if mended else state._replace(rescued=True)


def _restarted(state: FitState, **changes: Any) -> FitState:
    return state._replace(since=0, stalled=0, **changes)


def _trails_off(spectrum: Spectrum, noise: Noise) -> bool:
    """Real data has no last direction: ever fainter ones run on into the noise without a gap."""
    heights = spectrum.heights
    count = int((heights > 1).sum())
    return bool(
        2 <= count < len(heights)
        and heights[count - 1] < 1.15 * heights[count]
        and spectrum.shares[:count].sum() < 0.45 * noise.density
        and noise.deviation < 0.15 * noise.magnitude
    )


def _aligned(swept: Swept, noise: Noise) -> tuple[Factors, Array]:
    """Turn the factors to their singular directions, whose strengths are in units of the noise."""
    factors = swept.factors
    if not factors.rank:
        return factors, np.empty(0)
    white = factors.v / noise.columns[:, None]
    root = triangular_root(white.T @ white)
    _, strengths, turn = np.linalg.svd(triangular_root(swept.white_gram) @ root.T)
    return _transformed(factors, root.T @ turn.T, triangular_inverse(root) @ turn.T), strengths


def _transformed(factors: Factors, for_u: Array, for_v: Array) -> Factors:
    return Factors(
        factors.v @ for_v,
        factors.gauge @ for_u,
        factors.previous @ for_v,
        None if factors.covariance is None else regauged(factors.covariance, for_v),
        factors.u_mean @ for_u,
        for_u.T @ factors.u_moment @ for_u,
    )


def _first(factors: Factors, count: int) -> Factors:
    keep = np.eye(factors.rank, count)
    return _transformed(factors, keep, keep)


def _extended(factors: Factors, directions: Array, noise: Noise) -> Factors:
    """New directions start with u = 0, under a prior wide enough to let them take the residual."""
    rank, count = factors.rank, directions.shape[1]
    white = orthonormalise(np.hstack([factors.v, directions]) / noise.columns[:, None])[0]
    wider = _first(factors, rank + count)
    wider.v[:, rank:] = white[:, rank:] * noise.columns[:, None]
    wider.u_moment[rank:, rank:] = np.eye(count) * len(white) * noise.deviation**2
    return wider._replace(previous=wider.v)


def place(block: Block, u: Array, scales: Array) -> None:
    block.state.clear()
    block.state.update(u=u, scales=scales)


def hand_over(block: Block, gauge: Array, noise: Noise) -> tuple[PerRow, PerRow]:
    found = PerRow(current_u(block, gauge)), PerRow(noise_model.row_scales(block, noise))
    block.state.clear()
    return found
