"""Reruns the papers' tables, and writes them to docs/papers.md beside the published figures."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import lrcore
from benchmarks import problems
from benchmarks.measuring import publish, table
from benchmarks.problems import DATA, Problem, e1, mean_error, oracle, relative_error, rmse, spoiled
from lrcore.vision.scenes import spoiled_tracks

ARG = {  # By missing share and method, at sizes 500, 1000 and 2000.
    (0.0, "arg_a"): (5.202, 15.294, 28.595),
    (0.0, "arg_d"): (2.583, 6.453, 11.791),
    (0.2, "arg_a"): (3.966, 8.619, 19.506),
    (0.2, "arg_d"): (2.384, 4.967, 10.104),
}
HEAVY = {
    "facten": (0.2121, 0.3731, 0.5181, 0.6861, 0.8734),
    "route": (0.0523, 0.0624, 0.0676, 0.1092, 0.3294),
}
SHARK = {
    "arg_a": (0.069, 0.106, 0.460, 1.767),
    "arg_d": (0.266, 0.366, 0.929, 3.101),
    "arg_ad": (0.063, 0.087, 0.443, 1.676),
}
GIRAFFE = {"arg_a": 2.910, "arg_d": 3.224, "arg_ad": 2.847}


def beside(ours: float, published: float | None) -> str:
    return f"{ours:.3g}" + (f" ({published:g})" if published else "")


def score(method: str, draws: Iterable[Problem], error: Callable[..., float]) -> float:
    def fit(p: Problem) -> Any:
        if method == "oracle":
            return oracle(p)
        return lrcore.decompose(p.data, method, None if method == "auto" else p.rank).low_rank()

    return float(np.mean([error(fit(p), p.truth) for p in draws]))


def exact_table() -> str:
    published = {2000: 1.66e-8, 5000: 5.07e-9, 10_000: 2.90e-10}
    row = [
        beside(score("l1_filter", [problems.exact(m, m // 100, 0.01)], relative_error), figure)
        for m, figure in published.items()
    ]
    return table(["method", *(f"m = {m}" for m in published)], [["l1_filter", *row]])


def arg_table() -> str:
    rows, sizes = [], (500, 1000, 2000)
    for missing in (0.0, 0.2):
        draws = [problems.arg(size, missing=missing) for size in sizes]
        for method in ("arg_a", "arg_d", "facten", "auto"):
            pairs = zip(draws, ARG.get((missing, method), [None] * 3), strict=True)
            cells = [beside(score(method, [p], e1), figure) for p, figure in pairs]
            rows.append([method, f"{missing:.0%}", *cells])
    return table(["method", "missing", *(f"m = {size}" for size in sizes)], rows)


def heavy_table() -> str:
    rows, shares = [], (0.3, 0.4, 0.5, 0.6, 0.7)
    draws = [[problems.heavy(share, seed) for seed in range(10)] for share in shares]
    for method in ("facten", "route", "auto", "oracle"):
        pairs = zip(draws, HEAVY.get(method, [None] * 5), strict=True)
        rows.append([method, *(beside(score(method, ten, rmse), figure) for ten, figure in pairs)])
    return table(["method", *(f"{share:.0%} outliers" for share in shares)], rows)


def tiny_table() -> str:
    ours = score("cwm", map(problems.tiny, range(100)), relative_error)
    return table(["method", "relative error"], [["cwm", beside(ours, 0.51)]])


def shark_table() -> str:
    tracks, shares, rows = np.load(DATA / "tracks/shark.npz")["M"], (0.1, 0.3, 0.5, 0.7), []
    draws = [spoiled_tracks(tracks, share) for share in shares]
    for method in (*SHARK, "auto"):
        fits = (lrcore.decompose(data, method, 6).low_rank() for data in draws)
        pairs = zip(fits, SHARK.get(method, [None] * 4), strict=True)
        rows.append([method, *(beside(mean_error(fit, tracks), figure) for fit, figure in pairs)])
    return table(["method", *(f"{share:.0%} missing" for share in shares)], rows)


def projection_table() -> str:
    frames, labels = np.load(DATA / "video/highway.npz").values()
    backgrounds = {
        "a fit of the whole video": lrcore.decompose(frames).low_rank()[150:],
        "projection on the first half's fit": (
            lrcore.decompose(frames[:150]).project(frames[150:]).low_rank()
        ),
        "the first half's median": np.median(frames[:150], axis=0),
    }
    rows = [
        [name, problems.best_f_measure(frames[150:], background, labels[150:])]
        for name, background in backgrounds.items()
    ]
    return table(["background", "F-measure"], rows)


def real_table() -> str:
    rows = []
    for name, methods in (
        ("tracks/giraffe", (*GIRAFFE, "facten", "auto")),
        ("tracks/dino_trimmed", ("auto",)),
        ("faces/static_face", ("auto",)),
    ):
        real = np.load(DATA / f"{name}.npz")
        for method in methods:
            fits = (
                lrcore.decompose(spoiled(real["M"], s), method, int(real["rank"])) for s in range(5)
            )
            error = float(np.median([mean_error(fit.low_rank(), real["M"]) for fit in fits]))
            rows.append(
                [f"spoiled {name.split('/')[1]}", method, beside(error, GIRAFFE.get(method))]
            )
    parks = np.load(DATA / "tables/birmingham.npz")["M"]
    hidden = np.random.default_rng(0).random(parks.shape) < 0.2
    filled = lrcore.decompose(parks, mask=~hidden).low_rank()
    rows.append(["a hidden fifth of birmingham", "auto", mean_error(filled[hidden], parks[hidden])])
    motions = [np.load(path) for path in sorted(DATA.glob("motion/*.npz"))]
    wrong = [
        problems.mislabelled(lrcore.cluster(one["M"].T, one["labels"].max()), one["labels"])
        for one in motions
    ]
    rows.append([f"{len(wrong)} Hopkins sequences", "cluster", f"{np.mean(wrong):.2%} mislabelled"])
    return table(["data", "method", "error"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    public = (shark_table, projection_table, real_table) if DATA.exists() else ()
    for make in (exact_table, arg_table, heavy_table, tiny_table, *public):
        publish("papers.md", make.__name__, make())
