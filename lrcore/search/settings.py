"""What a search is asked for, and the constants that tune it."""

import math
from typing import NamedTuple

# When to stop. A sweep changes the fit, and the noise, by less than this much of the noise:
TOLERANCE = 0.005  # for an answer;
NEARLY = 0.04  # for another method's start;
ROUGHLY = 0.1  # for a look at the residual.
STILL = 2  # Times the first. A sweep that moves less is as idle as one that gains nothing.
MAX_SWEEPS = 600
PATIENCE = 20  # Sweeps that hardly raise the score, where there is reason to wait.
PRUNING_SWEEPS = 2, 4, 8, 16

# Gains in the score.
LEAST_GAIN = 1e-3  # What a sweep, or an added component, must bring.
CLEAR_GAIN = 0.05  # And a second start, or a sweep while the rank still grows.
DIP = 0.02  # A sweep that loses more is on its way somewhere, and is not idle.
DIP_SHARE = 1 / 6  # Of the gain asked for, if that is more: a brief descent waits for no dip.

# Which components to try. Their heights are singular values over the largest that noise gives.
LEAST_PROBE, MOST_PROBE = 12, 96  # Components that are looked for at a time.
ECHO = 0.5  # One under this share of the highest may be only a distortion of that.
FAINT = 0.85  # They are worth a try from here, where they fade without
GAP = 1.1  # such a ratio at the edge; or under many outliers in a matrix of
SMALL = 100_000  # fewer entries than this.
FAINTEST = 0.8  # Of those that go along with such a one.
LOW = 1.25  # If none is higher, and they bring no clear gain, they are the last.

RESTARTS = 3  # In a row: of single lines, or of a whole band.
MANY = 0.25  # From this share of outliers, lines get stuck often.


class Settings(NamedTuple):
    turned: bool = False  # The rows are the features.
    rank: int | None = None  # Aimed at, if it is given;
    most: int | None = None  # otherwise the rank is at most this, or what the shape allows.
    max_iter: int | None = None
    tol: float | None = None

    def room(self, shape: tuple[int, int], rank: int) -> int:
        """How many components may be added to a fit of that rank."""
        budget = max(1, min(min(shape) - 1, int(8 * math.sqrt(min(shape)))))
        return max((self.rank or self.most or budget) - rank, 0)
