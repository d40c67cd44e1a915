"""Scores and events on real tables whose faults their publishers labelled."""

from collections.abc import Callable

import numpy as np
import pandas
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score

import lrcore
from benchmarks.measuring import table
from benchmarks.problems import DATA
from benchmarks.video import NEEDS_DATA
from lrcore.engine.blocks import Array
from lrcore.events.runs import stretches

SOURCES = {
    "hsi": "airborne scenes",
    "odds": "rare classes",
    "skab": "a pump rig",
    "smd": "servers",
    "tep": "a simulated plant",
}
LONG_FAULT = 0.15  # A series with one long fault is cut where that makes up this share.


def z_score(known: Array, data: Array) -> Array:
    centre = np.median(known, axis=0)
    spread = np.maximum(1.4826 * np.median(np.abs(known - centre), axis=0), 0.1)
    return np.asarray(np.max(np.abs(data - centre) / spread, axis=1))


def mahalanobis(known: Array, data: Array) -> Array:
    off, spread = data - known.mean(axis=0), np.cov(known.T) + 1e-4 * np.eye(data.shape[1])
    return np.asarray(np.sum(off * np.linalg.solve(spread, off.T).T, axis=1))


def isolation_forest(known: Array, data: Array) -> Array:
    return np.asarray(-IsolationForest(random_state=0).fit(known).score_samples(data))


PEERS: dict[str, Callable[[Array, Array], Array]] = {
    "z-score": z_score,
    "Mahalanobis": mahalanobis,
    "IsolationForest": isolation_forest,
}


def of_table(stored: dict[str, Array]) -> dict[tuple[str, str], float]:
    data, labels, good = stored["M"].astype(float), stored["labels"], int(stored["train"])
    if stored["ordered"] and labels.mean() > 0.25:
        end = int(np.argmax(np.cumsum(labels) / np.arange(1, len(labels) + 1) > LONG_FAULT))
        data, labels = data[:end], labels[:end]
    scaled, result, figures = data / (data.std(axis=0) + 1e-12), lrcore.decompose(data), {}
    for way, first in [("blind", 0), ("told", good)][: 1 + bool(good)]:
        own = lrcore.decompose(data[:first]).project(data) if first else result
        scores = {name: peer(scaled[: first or None], scaled) for name, peer in PEERS.items()}
        for name, score in ({"lrcore": own.anomaly_score} | scores).items():
            figures[way, name] = average_precision_score(labels[first:], score[first:])
    if stored["ordered"]:
        figures |= {("events", k): v for k, v in of_events(result.events(data), labels, stored)}
    return figures


def of_events(
    events: pandas.DataFrame, labels: Array, stored: dict[str, Array]
) -> list[tuple[str, float]]:
    spans = [slice(start, end + 1) for start, end in zip(events.start, events.end, strict=True)]
    listed = np.zeros(len(labels), bool)
    for span in spans:
        listed[span] = True
    faults = zip(*stretches(labels, 0), strict=True)
    figures = [
        ("listed", len(spans)),
        ("found", np.mean([listed[start : end + 1].any() for start, end in faults])),
        ("true", sum(labels[span].any() for span in spans) / max(len(spans), 1)),
        ("% of normal rows", 100 * listed[~labels].mean()),
    ]
    if "culprits" in stored:
        blamed = [stored["culprits"][span].any(axis=0) for span in spans]
        pairs = zip(blamed, events.culprits, strict=True)
        figures.append(("culprit", np.mean([own[named[0]] for own, named in pairs if own.any()])))
    return [(name, float(value)) for name, value in figures]


def faults() -> str:
    if not (paths := sorted(DATA.glob("faults/*.npz"))):
        return NEEDS_DATA
    each = pandas.DataFrame([of_table(dict(np.load(path))) for path in paths])
    groups = each.groupby([SOURCES[path.stem.split("-")[0]] for path in paths], sort=False)
    means = groups.mean().rename(index=lambda name: f"{name} ({groups.size()[name]})")
    means.loc["**mean**"] = means.mean()
    tables = []
    for way in "blind", "told", "events":
        own = means[[key for key in means if key[0] == way]].dropna(how="all")
        cells = own.map(lambda value: "" if np.isnan(value) else f"{value:.2f}")
        tables.append(table([way, *(name for _, name in own)], cells.itertuples()))
    return "\n\n".join(tables)
