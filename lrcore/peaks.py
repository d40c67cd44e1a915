"""Tells narrow peaks on a quiet baseline, as in spectra, from outliers."""

import numpy as np

from lrcore.blocks import Array


def peak_sizes(window: Array) -> dict[int, float]:
    """For each axis whose few loud lines share a pattern, their size."""
    found = {}
    for axis in (0, 1) if min(window.shape) >= 20 else ():
        levels = loudness(window, axis)
        top = _loudest(levels)
        loud = float(levels[top[0]])
        quiet = max(np.nanmedian(np.abs(window)), np.quantile(levels, 0.1))
        marker = loud > 1e6 * quiet > 0 and loud == levels.max()  # Such as 1e20.
        if loud <= 7 * quiet or marker:
            continue
        # Lines that are loud only in part hold outliers, if the quiet part is a signal itself.
        partly = np.median(loudness(window, axis, 0.25)[top] / levels[top]) < 0.2
        if partly and pattern_in(np.sign(np.where(np.abs(window) < loud / 7, window, 0))):
            continue
        if pattern_in(np.nan_to_num(window / loud).clip(-1, 1)):
            found[axis] = loud
    return found


def loudness(values: Array, axis: int, quantile: float = 0.65) -> Array:
    """Each line's size, out of the reach of scattered outliers; 0 if it has few entries."""
    sizes = np.sort(np.abs(values.T if axis else values), axis=1)
    counts = (sizes == sizes).sum(axis=1)
    return np.where(counts >= 8, sizes[np.arange(len(sizes)), (quantile * counts).astype(int)], 0.0)


def above_baseline(levels: Array) -> Array:
    """Which lines, by their `loudness`, belong to the peaks; at least 8."""
    ordered, loud = np.sort(levels), levels[_loudest(levels)[0]]
    least = np.clip(4 * np.quantile(ordered, 0.25), 0.03 * loud, 0.3 * loud)
    return np.flatnonzero(levels >= min(least, ordered[-8:][0]))


def _loudest(levels: Array) -> Array:
    return np.argsort(levels)[-max(3, len(levels) // 100) :]


def pattern_in(window: Array) -> float:
    """The share of the energy in a few directions; 0 if chance would give them."""
    s = np.linalg.svd(window, compute_uv=False)
    edge = sum(np.linalg.norm(window, axis=axis).max() for axis in (0, 1))
    few = s[: min(6, 1 + len(s) // 8)]
    return float(few @ few / (s @ s)) if s[0] > 1.2 * edge else 0.0
