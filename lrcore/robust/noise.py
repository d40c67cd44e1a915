"""The noise model: one deviation, a factor for each row and column, and the odds of an outlier."""

from typing import NamedTuple

import numpy as np

from lrcore.blocks import Array, Block
from lrcore.robust.kernels import ENERGY, FILLED, INLIERS, OBSERVED, PULL, cutoff_at, odds_at

# While the rank grows, a narrow window keeps outliers from passing as wide noise.
TIGHT_CUTOFF = 2.8
OPEN_CUTOFF = 6.0
SHARP = 0.01  # Of the data's size. A fit that is this close has told its outliers apart.
SHARP_CUTOFF = 4.5
# A line that keeps less than this much of the usual share of inliers has its scale raised.
STARVED = 0.55
# Without a least factor, a component can fit one line exactly and give it all the weight.
LEAST_FACTOR = 0.6
SUSPECT_FACTOR = 2.5
HOT_FACTOR = 15.0  # Beyond what rounding does to a large line of exact data.
LAGGING = 6.0
GROUP = 3  # Fewer lines than this are anomalies, not a component.
HEAVY_WORK = 3e8  # Entries times rank.
_BINS, _BIN_WIDTH = 2400, 0.05


class Noise(NamedTuple):
    """The shared part of the model. Rows keep their scales, and their last totals, in the state."""

    deviation: float
    columns: Array
    odds: float
    floor: float  # The deviation of data that is exact but for rounding.
    magnitude: float  # Of the data.
    background: float = 0.0  # The odds as measured; `odds` is kept within the window's limits.
    share: float = 1.0  # Of the observed entries, the inliers.
    density: float = 1.0  # Of all entries, the inliers.
    inflation: float = 1.0  # From a row's mean energy to its variance.
    held: bool = False  # The deviation is waiting for lagging lines.
    pulls: Array | None = None  # Each column's share of the weighted residual's energy.

    @property
    def exact(self) -> bool:
        return self.deviation <= self.floor

    @property
    def doubts(self) -> bool:
        """Whether careful sweeps keep covariances. Below this level, rounding would ruin them."""
        return self.deviation > 1e-5 * self.magnitude

    def precision(self, dtype: np.dtype, work: float) -> np.dtype:
        """The type for products: float32 where they are the cost, and the noise hides rounding."""
        hidden = self.deviation > 3e-4 * self.magnitude
        return np.dtype(np.float32) if hidden and work > HEAVY_WORK else dtype

    @property
    def ceiling(self) -> float:
        return 1e4 * self.magnitude

    @property
    def shell(self) -> float:
        return 1.3 * max(cutoff_at(self.odds), 2.0)


class Totals(NamedTuple):
    """What one pass learns about the noise."""

    columns: Array
    in_shell: float
    levels: Array  # Inliers and energy of the rows, binned by the logarithm of their variance.
    hottest: list[float]  # The largest deviation that a row showed, for each block.


def rounding_floor(dtype: np.dtype, magnitude: float) -> float:
    return magnitude * (2.5e-7 if dtype == np.float32 else 1e-12)


def first_noise(width: int, dtype: np.dtype, magnitude: float, deviation: float) -> Noise:
    floor = rounding_floor(dtype, magnitude)
    return Noise(max(deviation, floor), np.ones(width), 0.15, floor, magnitude)


def row_scales(block: Block, noise: Noise) -> Array:
    """The deviation of each row, from the totals that the last pass left."""
    if "totals" not in block.state:
        return block.state["factors"] * noise.deviation
    before = block.state["scales"] / noise.deviation
    totals = block.state["totals"].T
    variance = totals[ENERGY] * before**2 * noise.inflation / np.maximum(totals[INLIERS], 1e-9)
    factors = _factors(variance, totals, before, noise.share)
    return np.asarray(np.minimum(factors * noise.deviation, noise.ceiling))


def row_odds(scales: Array, noise: Noise) -> Array:
    """Outliers are as dense in a noisy row as anywhere, so its wider window holds more of them."""
    return np.asarray(
        np.maximum(np.minimum(noise.background * scales / noise.deviation, 0.2), noise.odds)
    )


def keep_rows(block: Block, noise: Noise, scales: Array, totals: Array) -> tuple[Array, list]:
    """Leave the rows' totals with the block; return their `levels` and `hottest`."""
    block.state.pop("factors", None)
    block.state.update(scales=scales, totals=totals)
    live = (totals[:, ENERGY] > 0) & (totals[:, INLIERS] > 0.5)  # Blank rows say nothing of noise.
    inliers = totals[live, INLIERS]
    energy = totals[live, ENERGY] * (scales[live] / noise.deviation) ** 2
    bins = (np.log(energy / inliers) / _BIN_WIDTH + _BINS // 2).clip(0, _BINS - 1).astype(int)
    levels = np.stack([np.bincount(bins, weights, _BINS) for weights in (inliers, energy)])
    shown = np.sqrt(totals[:, ENERGY] / np.maximum(totals[:, INLIERS], 1)) * scales
    shown = np.where(totals[:, INLIERS] < 0.3 * noise.share * totals[:, OBSERVED], scales, shown)
    return levels, [float(shown.max())]


def updated(
    noise: Noise,
    totals: Totals,
    height: int,
    rank: int,
    careful: bool,
    cutoff: float,
    least: float,
    spared: float | None,
) -> Noise:
    """The model after a pass. The deviation falls to no less than `least`. Nor does it
    leave more than the share `spared` of the lines far behind: they may share a direction.

    A careful pass has already allowed for what the factors take up.
    """
    lines = totals.columns
    inliers = max(lines[INLIERS].sum(), 1e-9)
    share = inliers / max(lines[OBSERVED].sum(), 1)

    relative = lines[ENERGY] / np.maximum(lines[INLIERS], 1e-9) * noise.columns**2
    relative *= inliers / max(totals.levels[0].sum(), 1e-9)  # Blank rows add inliers but no energy.
    # The factors can match `rank` columns exactly, so the quietest prove nothing.
    filled = lines[FILLED] > 0.1 * lines[INLIERS] + 0.25
    live = np.sort(relative[filled])
    typical = max(np.median(live[min(rank, len(live) // 2) :]), 1e-12) if live.size else 1.0
    fitted = 0 if careful and noise.doubts else rank * (height + len(relative) - rank)
    inflation = typical / max(1 - fitted / inliers, 0.3)
    variance = inflation * _pooled_variance(totals.levels, inliers / height)
    natural = noise.deviation * np.sqrt(variance)
    gap = 1.0 if spared is None else _gap(totals.levels, live / typical, spared, inliers / height)
    hold = min(natural * gap / 3, max(noise.deviation, 0.1 * noise.magnitude))
    held = gap > LAGGING / (1 + noise.held) and hold > max(natural, least, 30 * noise.floor)
    deviation = min(max(natural, least, held * hold, noise.floor), noise.ceiling)

    # Where the deviation is held above the residuals, no column needs a factor on top of it.
    relative /= typical
    relative = np.maximum(relative * min(natural / deviation, 1) ** 2, np.minimum(relative, 1))
    columns = _factors(relative, lines, noise.columns, share)
    columns = np.minimum(columns, noise.ceiling / deviation)
    odds = totals.in_shell / (2 * noise.shell) * np.sqrt(2 * np.pi) / inliers
    return noise._replace(
        deviation=float(deviation),
        columns=columns,
        odds=float(np.clip(odds, odds_at(cutoff), 0.9)),
        background=float(odds),
        share=float(share),
        density=float(inliers / height / lines.shape[1]),
        inflation=float(inflation),
        held=bool(held),
        pulls=lines[PULL] * filled * (noise.columns / columns) ** 2,
    )


def _gap(levels: Array, columns: Array, share: float, inliers_per_row: float) -> float:
    """How many times noisier than the median line the worst `share` of the rows or columns are."""
    counts = levels[0].cumsum()
    worst = max(share * counts[-1], (GROUP - 0.5) * inliers_per_row)
    middle, upper = np.searchsorted(counts, [counts[-1] / 2, counts[-1] - worst])
    across = columns[-max(int(share * len(columns)), GROUP)] if len(columns) >= 4 * GROUP else 1.0
    return float(np.sqrt(max(np.exp((upper - middle) * _BIN_WIDTH), across)))


def _pooled_variance(levels: Array, inliers_per_row: float) -> float:
    """The mean over the rows whose variance is within chance of the median row's."""
    inliers, energy = levels
    if not inliers.any():
        return 0.0
    middle = np.searchsorted(inliers.cumsum(), inliers.sum() / 2)
    reach = 1 + int(_chance_spread(inliers_per_row) / _BIN_WIDTH)
    near = slice(max(middle - reach, 0), middle + reach + 1)
    return float(energy[near].sum() / inliers[near].sum())


def _chance_spread(count: Array | float) -> Array:
    """Three standard errors of the logarithm of a variance."""
    return np.asarray(3 * np.sqrt(2 / (count + 1)))


def _factors(variance: Array, totals: Array, before: Array, share: float) -> Array:
    """Each line's factor: 1, unless its variance differs by more than chance or it is starved."""
    inliers, observed = totals[INLIERS], totals[OBSERVED]
    log = np.log((variance * inliers + 1) / (inliers + 1))
    log *= np.maximum(1 - (_chance_spread(inliers) / (np.abs(log) + 1e-9)) ** 2, 0)
    factors = np.maximum(np.exp(log / 2), LEAST_FACTOR)
    expected = share * observed
    wanted = np.minimum(STARVED * expected, expected - 2.5 * np.sqrt(expected * abs(1 - share)))
    hunger = np.minimum(wanted / (inliers + 1e-9), 8)
    return np.asarray(np.where(hunger > 0.9, np.maximum(factors, before * hunger), factors))
