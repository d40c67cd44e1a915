"""lrcore beside its peers, in one process, on the same data."""

from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.figure import Figure
from pyrpca import rpca_pcp_ialm
from rpca import RobustPCA
from sklearn.utils.extmath import randomized_svd

import lrcore
from benchmarks import problems
from benchmarks.measuring import DOCS, measure, table
from benchmarks.problems import Problem, e1, exact, relative_error
from lrcore.engine.blocks import Array
from lrcore.methods import METHODS

Finish = Callable[[], Array]  # Forms the low-rank matrix, which is left out of the time.


def contender(name: str, data: Array, rank: int) -> Finish:
    if name == "rpca":
        # It centres the columns, which costs it one more direction.
        model = RobustPCA(n_components=rank + 1, verbose=False).fit(data)
        return lambda: model.low_rank_ + model.mean_
    if name == "pyrpca":
        low_rank = rpca_pcp_ialm(data, max(data.shape) ** -0.5, verbose=False)[0]
        return lambda: low_rank
    if name == "randomized_svd":
        u, s, vt = randomized_svd(data, rank, random_state=0)
        return lambda: u * s @ vt
    return lrcore.decompose(data, name, None if name == "auto" else rank).low_rank


def race(title: str, problem: Problem, names: list[str], score: Any) -> list[list[Any]]:
    """The first name is the one that the others are measured against."""
    rows: list[list[Any]] = []
    for name in names:
        run = measure(partial(contender, name, problem.data, problem.rank))
        first = rows[0][2] if rows else run.seconds
        error = score(run.value(), problem.truth)
        rows.append([title, name, run.seconds, first / run.seconds, error, run.mebibytes])
    return rows


HEADS = ["problem", "method", "seconds", "times faster than the first", "error", "extra MiB"]


def against_peers() -> str:
    robust = ["rpca", "randomized_svd", "l1_filter", "auto"]
    races = [
        race("exact(2000, 20, 1%)", exact(2000, 20, 0.01), ["pyrpca", *robust], relative_error),
        race("exact(5000, 50, 1%)", exact(5000, 50, 0.01), robust, relative_error),
        race("the same, noise 0.1", exact(5000, 50, 0.01, noise=0.1), robust, relative_error),
        race("exact(5000, 5, 10%)", exact(5000, 5, 0.1), robust, relative_error),
        race("arg(2000)", problems.arg(2000), ["rpca", "arg_d", "facten", "auto"], e1),
        race("exact(10000, 100, 1%)", exact(10_000, 100, 0.01), robust[1:], relative_error),
    ]
    draw(races)
    return table(HEADS, [row for rows in races for row in rows])


def draw(races: list[list[list[Any]]]) -> None:
    figure = Figure(figsize=(8, 9), layout="constrained")
    panels = figure.subplots(len(races), height_ratios=list(map(len, races)))
    for axes, rows in zip(panels, races, strict=True):
        titles, names, seconds, _, errors, _ = zip(*rows, strict=True)
        colours = ["#1f5fd0" if name in METHODS else "#9aa2b1" for name in names]
        bars = axes.barh(names, seconds, color=colours)
        labels = [f"{s:.2f} s, error {e:.2g}" for s, e in zip(seconds, errors, strict=True)]
        axes.bar_label(bars, labels, padding=4)
        axes.set(title=titles[0], xlim=(0, 1.45 * max(seconds)), xticks=[], frame_on=False)
        axes.invert_yaxis()
    figure.savefig(DOCS / "benchmarks.png", dpi=90)


def largest_arg() -> str:
    problem = problems.arg(10_000)
    run = measure(partial(contender, "arg_d", problem.data, problem.rank), 1)
    error = e1(run.value(), problem.truth)
    row = ["arg(10000)", "arg_d", run.seconds, error, 71.658, run.mebibytes]
    return table(["problem", "method", "seconds", "E1", "published E1", "extra MiB"], [row])
