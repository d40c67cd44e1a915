"""The robust fit: sweep until the factors settle, probe the residual, add what is there, repeat."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lrcore.blocks import Array, Block, Matrix, PerRow
from lrcore.robust import gauge
from lrcore.robust import noise as noise_model
from lrcore.robust.kernels import OBSERVED, odds_at
from lrcore.robust.noise import HOT_FACTOR, OPEN_CUTOFF, SHARP, SHARP_CUTOFF, TIGHT_CUTOFF, Noise
from lrcore.robust.probe import ProbeSize, Spectrum, probe
from lrcore.robust.rescue import rescue, stuck_share
from lrcore.robust.rounding import grid_step, rounding_share
from lrcore.robust.sweeps import Factors, careful_sweep, current_u, quick_sweep
from lrcore.run import Advance, Run
from lrcore.sampling import Survey

MAX_SWEEPS = 600
TOLERANCE = 0.005  # A sweep that moves the fit by less than this much of the noise is the last.
NEARLY = 0.04  # The same, for a fit that is good enough to start another method from.
ROUGHLY = 0.15  # The same, for a fit that is good enough to probe.
PATIENCE = 20  # Sweeps in which the noise may stall before the fit is probed anyway.
LEAST_WIDTH = 12  # Of a probe.
LAST_ADDITION = 8  # The most directions taken from a spectrum that trails off.
ECHO = 0.5  # A direction below this share of the strongest may be only its distortion.
LOUD = 0.08  # Noise above this share of the data's size is doubted.
SQUEEZED_CUTOFF = 1.8
MUST_CHECK = -1
SCENE_RANK = 3  # Up to this rank, lines that stay stuck may be those of a busy scene.
CHEAP_WORK = 8e6  # Entries times rank squared, up to which careful sweeps are always used.
CAREFUL_MEMORY = 4e6  # Width times rank squared, beyond which they never are.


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
    cutoff: float  # The widest that the window may be, in deviations.
    squeezed: bool = False  # A narrower window has been tried on loud noise.
    checked_rank: int = 0  # At which hot lines last had a second opinion; or `MUST_CHECK`.
    waiting: bool = True  # For lagging lines, until they prove to hide no direction.
    slow: bool = False  # Quick sweeps have stalled.
    trailing: bool = False
    stalled: int = 0  # Of the sweeps `since`, those in which the noise hardly fell.
    since: int = 0  # Sweeps since the rank or the window last changed.
    width: int = LEAST_WIDTH  # Of the next probe.
    peak: int = 0  # The highest rank so far.
    setbacks: int = 0  # Additions that did not raise the rank past its peak.
    leftover: float = 0.0
    supported: int = 0
    forced: bool = False  # Directions were added only to reach the rank that was asked for.
    rescues: int = 0
    rescued: bool = False

    @property
    def growing(self) -> bool:
        return self.cutoff < OPEN_CUTOFF


class Sweep(NamedTuple):
    """What a sweep showed."""

    unrest: float  # The change in the fit or in the noise, relative to the noise.
    strong: int  # Directions that stand above the noise.
    hollow: bool  # The weakest direction holds next to nothing.
    even: bool  # No line is much noisier than the rest.
    columns: Array


@dataclass(frozen=True)
class RobustFit:
    """`rank` is reached whatever the data supports. A search that outgrows `most` is cut short."""

    matrix: Matrix
    run: Run
    survey: Survey
    stage: str
    rank: int | None = None
    most: int | None = None
    max_iter: int | None = None
    tol: float | None = None

    def named(self, stage: str, **changes: Any) -> "RobustFit":
        return replace(self, stage=stage, **changes)

    def from_nothing(self, window: float = 1.0) -> Estimate:
        (height, width), magnitude = self.matrix.shape, self.survey.magnitude
        noise = noise_model.first_noise(width, self.matrix.dtype, magnitude, window * magnitude)
        u, v = np.zeros((height, 0)), np.zeros((width, 0))
        return self.from_estimate(
            Estimate(u, v, np.ones(height) * noise.deviation, noise), fresh=True
        )

    def from_estimate(self, start: Estimate, fresh: bool = False) -> Estimate:
        u, v = start.u, start.v
        factors = Factors(v, np.eye(v.shape[1]), v, None, u.mean(axis=0), u.T @ u / len(u))
        factors_of_rows = start.rows / start.noise.deviation
        self.run.once(
            f"{self.stage}: start",
            lambda: self.matrix.sum(place, PerRow(u), PerRow(factors_of_rows)),
        )
        first = FitState(
            factors,
            start.noise,
            TIGHT_CUTOFF if not start.trailing else OPEN_CUTOFF,
            peak=factors.rank,
            trailing=start.trailing,
            squeezed=not fresh,
        )
        state = self.run.loop(self.stage, first, self._advance, self.max_iter or MAX_SWEEPS)
        factors, noise = state.factors, state.noise
        found, rows = self.run.once(
            f"{self.stage}: finish", lambda: self.matrix.sum(hand_over, factors.gauge, noise)
        )
        return Estimate(
            found.values,
            factors.v,
            rows.values,
            noise,
            state.leftover,
            state.supported,
            state.trailing,
        )

    def _advance(self, state: FitState, iteration: int) -> Advance:
        if not state.factors.rank and not iteration:
            # Probe before any sweep: left to itself, mostly-zero data looks exact at rank 0.
            grown = self._grow(state._replace(squeezed=True), iteration, 1.0, final=False)
            if grown.factors.rank:
                return Advance(grown._replace(squeezed=False), state.noise.deviation, False)
        state, sweep = self._sweep(state)
        noise, rank = state.noise, state.factors.rank
        rough = (
            sweep.unrest < (NEARLY if state.cutoff < TIGHT_CUTOFF else ROUGHLY)
            or state.stalled % PATIENCE == PATIENCE - 1
        )
        done, ordered = False, state.checked_rank == MUST_CHECK
        if state.since < 2:
            pass
        elif sweep.strong < rank and not state.forced and (rough or sweep.hollow):
            state = _restarted(state, factors=gauge.first(state.factors, sweep.strong))
        elif noise.exact and sweep.unrest < ROUGHLY and sweep.even:
            state = self._rescue(state, iteration, sweep) if rank else state
            state, done = state._replace(leftover=0.0), state.since > 0
        elif not state.growing:
            # Entries near the cutoff can swap sides for ever; that is no reason to go on.
            tolerance = NEARLY if state.trailing else TOLERANCE
            tolerance = self.tol or tolerance * max(1, state.stalled / PATIENCE) ** 2
            done = sweep.unrest < tolerance or (noise.exact and rough)
            if rank and not state.rescued and (done or sweep.unrest < NEARLY):
                state = self._rescue(state, iteration, sweep)
                done = done and state.since > 0
        elif rough and rank and state.checked_rank != rank and (ordered or not sweep.even):
            # Lines that are merely stuck must not pass for a new direction.
            state = self._rescue(state._replace(checked_rank=rank), iteration, sweep)
            state = _restarted(state, rescues=0, rescued=False)
        elif rough:
            observed = float(np.quantile(sweep.columns[OBSERVED], 0.75) / self.matrix.shape[0])
            state = self._grow(state, iteration, observed, final=not noise.held)
            if noise.held and not state.growing:
                state = _restarted(state, cutoff=TIGHT_CUTOFF, waiting=False, setbacks=0)
            done = rank == self.most and not self.rank and state.leftover > 1
        step = max(sweep.unrest * noise.deviation, noise.floor)
        return Advance(state._replace(supported=sweep.strong), step, bool(done))

    def _sweep(self, state: FitState) -> tuple[FitState, Sweep]:
        height, width = self.matrix.shape
        rank, before = state.factors.rank, state.noise
        careful = bool(rank) and self._wants_care(state)
        if careful:
            momentum = min(0.8, state.since / (state.since + 3))
            swept = careful_sweep(self.matrix, state.factors, before, momentum)
        else:
            swept = quick_sweep(self.matrix, state.factors, before)
        # Cooling faster than thin data can follow would freeze its stragglers out.
        hot = careful and before.deviation > 1e-3 * before.magnitude
        least = (0.85 if before.density < 0.6 else 0.6) * before.deviation * hot
        # Far down the way to an exact fit, trimming the tails only slows it.
        sharp = before.deviation < SHARP * before.magnitude and swept.change > 0.1
        cutoff = max(state.cutoff, SHARP_CUTOFF * sharp)
        # A peak is a few lines, so there the wait is for all but the very worst.
        spared = (0.0 if self.survey.peaked else 0.1) if state.waiting and state.growing else None
        noise = noise_model.updated(
            before, swept.totals, height, rank, careful, cutoff, least, spared
        )
        factors, strengths = gauge.aligned(swept, before)

        edge = (np.sqrt(height) + np.sqrt(width)) / np.sqrt(noise.density + 1e-12)
        change = swept.change - before.floor / before.deviation  # Rounding never comes to rest.
        sweep = Sweep(
            unrest=max(change, abs(np.log(noise.deviation / before.deviation))),
            # The careful sweep's prior has already shrunk the weak directions.
            strong=int((strengths > (0.45 if careful else 1.02) * edge).sum()),
            hollow=bool(rank and strengths[-1] < 0.1 * edge),
            even=max([*swept.totals.hottest, 0]) < HOT_FACTOR * before.deviation
            and noise.columns.max() < HOT_FACTOR,
            columns=swept.totals.columns,
        )
        stalled = state.stalled + (noise.deviation > 0.95 * before.deviation)
        slow = state.slow or (stalled >= PATIENCE - 2 and noise.density < 0.7)
        state = state._replace(factors=factors, noise=noise, since=state.since + 1)
        if state.cutoff < TIGHT_CUTOFF and noise.deviation < 0.3 * LOUD * noise.magnitude:
            state = state._replace(cutoff=TIGHT_CUTOFF)
        state = state._replace(stalled=int(stalled), slow=bool(slow))
        if state.trailing and state.since > 1 and (strengths > 3 * np.sqrt(height * width)).all():
            # The faint directions have all gone again, so they were a fault of the fit.
            state = _restarted(state, trailing=False, cutoff=TIGHT_CUTOFF, rescues=0, rescued=False)
        if rank and state.since > 2 and not state.forced:
            fewer = gauge.without_spikes(swept, before, height, edge * (0.45 if careful else 1))
            state = _restarted(state, factors=fewer) if fewer else state
        return state, sweep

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
        self, state: FitState, iteration: int, observed: float, final: bool = True
    ) -> FitState:
        """Add the directions that the residual shows, or else open the window for the finish."""
        factors, noise, side = state.factors, state.noise, min(self.matrix.shape)
        if state.trailing or noise.exact:
            return _restarted(state, cutoff=OPEN_CUTOFF)._replace(since=1)
        spectrum, count = self._probe(state, iteration)
        trailing = final and not (self.rank or self.survey.peaked) and _trails_off(spectrum, noise)
        if trailing and factors.rank:
            # Stuck lines also leave a run of faint directions, and they can be mended.
            stuck = stuck_share(self.matrix, factors, noise, self.run.random(13, iteration))
            if stuck > 0.03 and state.checked_rank != factors.rank:
                return state._replace(checked_rank=MUST_CHECK)
            trailing = stuck < 0.1 or factors.rank <= SCENE_RANK
        if trailing:
            count = min(int((spectrum.heights > 1).sum()), LAST_ADDITION)
        # Much past half of a line's entries, a further direction fits noise as readily as signal.
        half = min(0.6 * observed * side, 0.47 * observed * side + 1.5)
        most = self.rank or min(self.most or side, max(1, int(half)))
        count = min(count, most - factors.rank) if state.setbacks < 3 else 0
        loud = noise.deviation > LOUD * noise.magnitude
        if count <= 0 and loud and not state.squeezed:
            # Noise this wide may be outliers in disguise. If it is not, the window will reopen.
            narrow = noise._replace(deviation=noise.deviation / 2, odds=odds_at(SQUEEZED_CUTOFF))
            return _restarted(
                state, noise=narrow, cutoff=SQUEEZED_CUTOFF, squeezed=True, setbacks=0
            )
        if self.rank and (state.forced or (count <= 0 and final)):
            count = min(self.rank - factors.rank, len(spectrum.heights))
            state = state._replace(forced=state.forced or count > 0)
        if count <= 0:
            leftover = float(spectrum.heights[0])
            return _restarted(state, cutoff=OPEN_CUTOFF, leftover=leftover)._replace(since=1)
        rank = factors.rank + count
        return _restarted(
            state,
            factors=gauge.extended(factors, spectrum.directions[:, :count], noise),
            width=max(state.width, min(count, 64)),
            peak=max(state.peak, rank),
            setbacks=state.setbacks + (rank <= state.peak),
            trailing=trailing,
        )

    def _probe(self, state: FitState, iteration: int) -> tuple[Spectrum, int]:
        """The residual's spectrum, and how many of its directions to take."""
        factors, wanted = state.factors, self.rank or 0
        at_once = not iteration and wanted > 2 * LEAST_WIDTH
        if at_once:
            size = ProbeSize(wanted + 4, rounds=2)
        else:
            size = ProbeSize(LEAST_WIDTH if factors.rank == wanted else state.width)
        random = self.run.random(1, iteration)
        spectrum = probe(self.matrix, factors.v, factors.gauge, state.noise, size, random)
        if factors.rank and spectrum.heights[0] > 1:
            least = rounding_share(grid_step(self.survey.values), state.noise.deviation)
            spectrum = spectrum.without_below(least)
        # Weighting distorts strong directions, and their echoes must not count as new ones.
        count = int((spectrum.heights > max(1.0, ECHO * spectrum.heights[0])).sum())
        # Once most of a given rank shows, the rest is likely to be hidden only by that.
        return spectrum, wanted if at_once and 2 * count > wanted else count

    def _rescue(self, state: FitState, iteration: int, sweep: Sweep) -> FitState:
        # In real data uneven lines are the rule, and a second opinion on each gains nothing.
        if state.trailing or state.rescues >= 3:
            return state._replace(rescued=True)
        random, grown = self.run.random(2, iteration), state.noise.exact or not state.growing
        factors, noise, mended = rescue(
            self.matrix, state.factors, state.noise, sweep.columns, random, grown
        )
        state = state._replace(factors=factors, noise=noise, rescues=state.rescues + 1)
        # Mended rows may let columns be mended in turn, or uncover a further direction.
        return _restarted(state, cutoff=TIGHT_CUTOFF) if mended else state._replace(rescued=True)


def _restarted(state: FitState, **changes: Any) -> FitState:
    return state._replace(since=0, stalled=0, **changes)


def _trails_off(spectrum: Spectrum, noise: Noise) -> bool:
    """Real data has no last direction: ever fainter ones run on into the noise without a gap."""
    heights = spectrum.heights
    count = int((heights > 1).sum())
    first = int(count > 2)  # One leading direction may stand apart from a longer run.
    return bool(
        2 <= count < len(heights)
        and heights[count - 1] < 1.15 * heights[count]
        and (heights[first:count] < 1.4 * heights[first + 1 : count + 1]).all()
        and spectrum.shares[:count].sum() < 0.45 * noise.density
        and noise.deviation < 0.15 * noise.magnitude
    )


def place(block: Block, u: Array, factors: Array) -> None:
    block.state.clear()
    block.state.update(u=u, factors=factors)


def hand_over(block: Block, turn: Array, noise: Noise) -> tuple[PerRow, PerRow]:
    found = PerRow(current_u(block, turn)), PerRow(noise_model.row_scales(block, noise))
    block.state.clear()
    return found
