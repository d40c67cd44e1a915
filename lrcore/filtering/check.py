"""Step 3: hold every entry against the filtered answer, since the seed saw only some."""

from lrcore.filtering.seed import Seed
from lrcore.judging.tally import Tally
from lrcore.model.support import is_coherent


def holds(seed: Seed, checked: Tally) -> bool:
    """Whether the answer fits the whole matrix as well as it fitted its seed."""
    noise = seed.estimate.noise
    as_quiet = checked.deviation <= (10 if noise.exact else 2) * max(noise.deviation, noise.floor)
    coherent = is_coherent(seed.estimate.u) or is_coherent(seed.estimate.v)
    return as_quiet and not coherent and not any(lines.size for lines in checked.unexplained())
