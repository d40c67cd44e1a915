"""The robust fit of a whole matrix from nothing, with the checks that small matrices can afford."""

from functools import partial

import numpy as np

from lrcore.blocks import Array, Block, Matrix, PerRow
from lrcore.robust.fit import Estimate, RobustFit
from lrcore.robust.noise import first_noise

SMALL = 100_000
NARROW = 400
FURTHER_STARTS = (0.2, 0.45)  # First windows, as shares of the data's size.


def fit_directly(fit: RobustFit) -> Estimate:
    matrix, run, stage, magnitude = fit.matrix, fit.run, fit.stage, fit.survey.magnitude
    height, width = matrix.shape
    if min(height, width) == 1:
        return _as_it_stands(fit) or fit.from_nothing()
    best = fit.from_nothing()
    unknowns = best.rank * (height + width)
    hard = best.noise.density < 0.5 or best.noise.deviation > 0.3 * magnitude
    if height * width <= SMALL and hard and not best.noise.exact:
        # Such data has more than one local optimum, and which start finds the best varies.
        for window in FURTHER_STARTS[: 2 if best.noise.density < 0.5 else 1]:
            record = run.history, run.converged
            other = fit.named(f"{stage} from {window}").from_nothing(window)
            if run.once(f"{stage}: compare {window}", partial(_is_better, matrix, other, best)):
                best = other
            else:
                run.conclude(*record)

    # The search can neither see a rank past half the side, nor tell noise from signal in a few
    # entries. Data that is low-rank as it stands needs no search.
    outliers = (1 - best.noise.share) * height * width
    unsure = not best.noise.exact and (not best.rank or best.leftover > 1 or min(height, width) < 8)
    if min(height, width) <= NARROW and (unsure or (best.noise.exact and outliers > unknowns / 2)):
        plain = _as_it_stands(fit)
        if plain and (unsure or (plain.rank - best.rank) * (height + width) < outliers):
            return plain
    if not best.rank and not best.noise.exact and (min(height, width) < 5 or height * width < 200):
        return fit.named(f"{stage}, rank 1", rank=1).from_nothing()
    return best


def _as_it_stands(fit: RobustFit) -> Estimate | None:
    """The plain SVD, if the data has no gaps and a low rank."""
    matrix, run = fit.matrix, fit.run
    (height, width), side = matrix.shape, min(matrix.shape)

    def directions() -> Array | None:
        roots, gaps = matrix.sum(root_step)
        _, s, vt = np.linalg.svd(np.vstack(roots), full_matrices=False)
        rank = int((s > 20 * np.finfo(matrix.dtype).eps * s[0]).sum())
        low = rank <= (fit.rank or max(1, 0.75 * side)) and rank < max(side, 2)
        return np.ascontiguousarray(vt[:rank].T) if low and (not gaps or side == 1) else None

    v = run.once(f"{fit.stage}: plain", directions)
    if v is None:
        return None
    u = run.once(f"{fit.stage}: plain u", lambda: matrix.sum(product_step, v).values)
    run.conclude([], True)
    noise = first_noise(width, matrix.dtype, fit.survey.magnitude, 0.0)
    return Estimate(u, v, np.full(height, noise.deviation), noise, supported=v.shape[1])


def _is_better(matrix: Matrix, other: Estimate, best: Estimate) -> bool:
    """Compares code lengths: of the residuals, plus a charge for each unknown."""
    least = min(other.noise.deviation, best.noise.deviation)
    lengths = [
        matrix.sum(length_step, PerRow(one.u), one.v, least) + 0.7 * one.rank * sum(matrix.shape)
        for one in (other, best)
    ]
    return bool(lengths[0] < lengths[1])


def root_step(block: Block) -> tuple[list[Array], int]:
    root = np.zeros((0, block.data.shape[1]))
    for tile in block.tiles(NARROW):
        stacked = np.vstack([root, np.nan_to_num(block.data[tile])])
        root = np.asarray(np.linalg.qr(stacked, mode="r"))
    return [root], int(np.isnan(block.data).sum())


def product_step(block: Block, v: Array) -> PerRow:
    return PerRow(np.vstack([np.nan_to_num(block.data[tile]) @ v for tile in block.tiles()]))


def length_step(block: Block, u: Array, v: Array, least: float) -> float:
    return float(np.nansum(np.log(np.hypot(block.data - u @ v.T, least))))
