"""Subspace clustering by low-rank representation (section 5.2 of the l1 filtering paper).

For cleaned data U S V', the representation is U U', whose large entries link rows of one
subspace. Spectral clustering cuts that graph on a sample of the rows; every row then joins the
cluster whose subspace fits it best.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array, Block, Matrix, PerRow
from lrcore.engine.memory_backend import serial_blas
from lrcore.engine.run import Run
from lrcore.errors import InputError
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.request import Request, whole_number
from lrcore.solver.solve import solve

LANDMARKS = 800
NARROW = 1000
DIMENSION = 4  # Of each subspace, where noise hides the true figure; that of a rigid motion.
MOST_CLUSTERS = 200
CLEAR_GAP = 1.15


class Clustered(NamedTuple):
    labels: Array
    result: Decomposition


def check(shape: tuple[int, ...], n_clusters: Any) -> None:
    if whole_number("n_clusters", n_clusters, 1) > min(shape[0], MOST_CLUSTERS):
        raise InputError(
            f"`n_clusters` is {n_clusters}. Give at most {min(shape[0], MOST_CLUSTERS)}, "
            "or check that the points to be clustered are the rows."
        )


def cluster(
    matrix: Matrix,
    layout: Layout,
    request: Request,
    n_clusters: int,
    run: Run,
    memory: float = math.inf,
) -> Clustered:
    shape, result = layout.shape, solve(matrix, layout, request, run, memory)
    if not result.s.any():
        raise InputError("The data shows no subspaces to cluster by. Check it, or give `rank`.")
    turned = request.turned(layout.unfolded)
    used = result.s > 0
    points = (result.u[:][:, used] * result.s[used]).astype(np.float64)
    noisy = result.noise_scale > 1e-6 * result.s[0] / math.sqrt(math.prod(shape))
    choose = noisy and request.rank is None
    if choose and matrix.entries is None and matrix.shape[1] <= NARROW:
        width = max(result.rank, DIMENSION * n_clusters)
        points = run.once("clean", lambda: _cleaned_points(matrix, result, turned, width))
    # Real data's faint directions link the subspaces, so every likely rank gets a hearing.
    likely = np.linspace(n_clusters, DIMENSION * n_clusters, 16 if choose else 0)
    ranks = sorted({min(int(rank), points.shape[1]) for rank in (*likely, result.rank)})
    call = partial(label_rows, points, ranks, n_clusters, run.seed)
    labels, gap = run.once("cluster", lambda: matrix.call([call])[0])
    if gap < CLEAR_GAP:
        doubt = f"The rows do not fall clearly into {n_clusters} subspaces. Check `n_clusters`."
        result = replace(result, warnings=[*result.warnings, doubt])
    return Clustered(labels, result)


def _cleaned_points(matrix: Matrix, result: Decomposition, turned: bool, count: int) -> Array:
    """The rows' leading coordinates, once gaps and gross outliers are replaced by the fit.

    Milder residuals stay: what tells a small cluster apart can look like outliers to a fit of all.
    """
    units = result._units[:]
    samples, features = result.u[:] * result.s.astype(np.float64), (result.vt[:] / units).T
    u, v = (features, samples) if turned else (samples, features)
    gross = 0.25 * np.sqrt(np.vdot(u.T @ u, v.T @ v) / len(u) / len(v))
    gross = max(gross, 5 * result.noise_scale / np.median(units))
    squares, vectors = np.linalg.eigh(matrix.sum(cleaned_step, PerRow(u), v, gross, None))
    count = min(count, int((squares > 1e-14 * squares[-1]).sum()))
    squares, vectors = squares[::-1][:count], np.ascontiguousarray(vectors[:, ::-1][:, :count])
    if turned:
        return np.asarray(vectors * np.sqrt(squares))
    return matrix.sum(cleaned_step, PerRow(u), v, gross, vectors).values


def cleaned_step(block: Block, u: Array, v: Array, gross: float, basis: Array | None) -> Any:
    """The cleaned rows' Gram matrix, or their coordinates in `basis`."""
    gram, coordinates = np.zeros((len(v), len(v))), []
    for tile in block.tiles(len(v)):
        fit = u[tile] @ v.T
        cleaned = np.where(np.abs(block.data[tile] - fit) < gross, block.data[tile], fit)
        if basis is None:
            gram += cleaned.T @ cleaned
        else:
            coordinates.append(cleaned @ basis)
    return gram if basis is None else PerRow(np.vstack(coordinates))


def label_rows(points: Array, ranks: list[int], count: int, seed: int) -> tuple[Array, float]:
    """Labels, and the ratio across the graph's spectral gap: near 1 if there are no clusters."""
    from scipy.cluster.vq import kmeans, vq  # Every job imports this module, and that is slow.

    if count == 1 or count == len(points):
        return np.arange(len(points)) % count, np.inf
    random = np.random.default_rng(seed)
    picks = random.permutation(len(points))[: max(LANDMARKS, 20 * count)]
    points = points / np.abs(points).max()
    sizes, sample = np.sqrt(np.square(points).mean(axis=0)), points[picks]
    blur = min(sizes[-1], 0.01 * sizes[0])
    with serial_blas():
        proposals = []
        for rank in ranks:
            embedded, gap = _embedding((sample / sizes)[:, :rank], count)
            known = vq(embedded, kmeans(embedded, count, iter=10, rng=random)[0])[0]
            scores = _log_likelihoods(sample, sample, known, blur)
            proposals.append((scores[np.arange(len(known)), known].sum(), gap, known))
        _, gap, known = max(proposals, key=lambda proposal: proposal[0])
        labels = _log_likelihoods(points, sample, known, blur).argmax(axis=1)
    labels[picks] = known
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse], gap


def _log_likelihoods(points: Array, sample: Array, labels: Array, blur: float) -> Array:
    """Of each point under each cluster, taken as a centred normal that is flat along a subspace."""
    scores = np.full((len(points), labels.max() + 1), -np.inf)
    for label in np.unique(labels):
        members = sample[labels == label]
        variances, axes = np.linalg.eigh(members.T @ members / len(members))
        variances = variances.clip(0) + blur**2
        distances = np.square(points @ axes) @ (1 / variances)
        scores[:, label] = np.log(len(members)) - (distances + np.log(variances).sum()) / 2
    return scores


def _unit_rows(points: Array) -> Array:
    return np.asarray(points / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-30))


def _embedding(points: Array, count: int) -> tuple[Array, float]:
    affinity = np.abs(_unit_rows(points) @ _unit_rows(points).T) ** 3.5
    scale = 1 / np.sqrt(affinity.sum(axis=1) + 1e-30)
    wanted = (len(points) - count - 1, len(points) - 1)
    values, vectors = scipy.linalg.eigh(affinity * scale * scale[:, None], subset_by_index=wanted)
    cuts = np.maximum(1 - values[::-1], 1e-12)
    return _unit_rows(vectors[:, 1:]), float(cuts[count] / cuts[count - 1])
