"""How often `auto` finds the true rank, over random shapes, spectra, noise, outliers and gaps."""

import numpy as np

import lrcore
from benchmarks.problems import Problem, exact


def draw(seed: int, side: int = 600) -> Problem:
    random = np.random.default_rng([seed, 99])
    shape = [(side, side), (5 * side, side // 2), (side // 2, 5 * side)][seed % 3]
    share, missing = random.choice([0, 0.1, 0.3]), random.choice([0, 0.2, 0.5])
    density = (1 - share) * (1 - missing)
    # Each line keeps at least four clean entries for each unknown.
    rank = int(random.choice([r for r in (1, 2, 5, 10, 20, 50) if 4 * r <= density * min(shape)]))
    condition = random.choice([1, 30, 1000]) if rank > 1 else 1
    weakest = np.sqrt(shape[0] * shape[1]) / condition
    edge = np.sqrt(shape).sum() / np.sqrt(density)
    noise = random.choice([0, 1 / 30, 1 / 3]) * weakest / edge
    return exact(
        shape,
        rank,
        share,
        seed,
        noise=noise,
        missing=missing,
        condition=condition,
        reach=random.choice([10, 500]),
    )


def true_rank_share(draws: int) -> float:
    found = (lrcore.decompose(p.data).rank == p.rank for p in map(draw, range(draws)))
    return sum(found) / draws
