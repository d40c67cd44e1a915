"""Tells faults from habits in a sample of rows in time: what happens again and again is normal."""

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.events.metrics import medians
from lrcore.events.runs import stretches

BLOCK = 16  # Rows, which are sound or not together.
ASTRAY = 2.0  # Times a usual block's size, at the least.
APART = 2.5  # Times what its column reaches at other times,
SELDOM = 0.03  # for at least this share of them.
BRIEF, MOST_BRIEF = 0.015, 3  # A share of the rows, and how many such episodes are faults.
MOST_ASTRAY = 0.35
HABIT, HABIT_MARGIN = 6, 1.5  # Spikes in one column, and how far beyond them one is an event.


def sound_rows(table: Array, pull: Array) -> Array:
    """The rows outside any lasting episode, but for those of a kind that recurs."""
    sizes = np.hstack([_block_sizes(table), _block_sizes(pull), _block_sizes(pull, spread=True)])
    episodes, shortest = _episodes(sizes), BRIEF * len(sizes)
    # Many brief ones are how a restless table looks, and they make up its tails.
    restless = sum(own.stop - own.start < shortest for own in episodes) > MOST_BRIEF
    astray = np.zeros(len(sizes), bool)
    for own in episodes:
        length = own.stop - own.start
        has_room = astray.sum() + length + 2 <= MOST_ASTRAY * len(astray)
        if has_room and (length >= shortest or not restless):
            astray[max(own.start - 1, 0) : own.stop + 1] = True
    return np.asarray(~np.repeat(astray, BLOCK)[: len(table)])


def _block_sizes(table: Array, spread: bool = False) -> Array:
    """Blocks x columns: how far the median is off, or the median size, over a usual block's."""
    off = table - medians(table)
    own = np.abs(off) if spread else off
    blocks = np.vstack([own, own[-BLOCK:][: -len(own) % BLOCK]]).T.copy()
    blocks = blocks.reshape(table.shape[1], -1, BLOCK)
    blocks.sort(axis=2)
    middles = np.abs(blocks[:, :, BLOCK // 2 - 1] + blocks[:, :, BLOCK // 2]) / 2
    usual = np.sort(middles, axis=1)[:, 3 * (middles.shape[1] - 1) // 4]
    return np.asarray(middles.T / np.maximum(usual, 0.1 * np.abs(off).mean(axis=0) + 1e-3))


def _episodes(sizes: Array) -> list[slice]:
    """The runs of blocks that stand out and do not recur, the largest first."""
    largest = np.maximum(sizes.max(axis=1), 1e-9)
    low, high = np.quantile(largest, [0.2, 0.7])
    raised, episodes = largest > max(ASTRAY, high * np.sqrt(high / low)), []
    for first, last in zip(*stretches(raised, 1), strict=True):
        own = slice(first, last + 1)
        levels = np.sort(sizes[own], axis=0)[(last + 1 - first) * 3 // 4]
        # It recurs if, at other times, its column comes near it for longer than it lasts.
        elsewhere = np.sort(np.delete(sizes[:, np.argmax(levels)], own))[::-1]
        longer = max(1.5 * (last + 1 - first), SELDOM * len(sizes))
        if levels.max() > APART * elsewhere[int(min(longer, 0.3 * len(elsewhere)))]:
            episodes.append(own)
    return sorted(episodes, key=lambda own: -np.log(largest[own] / high).sum())


def habits(residuals: Array) -> Array:
    """For each column, a size beyond the spikes that it has time and again; or 0."""
    sizes = np.abs(residuals[: len(residuals) // BLOCK * BLOCK])
    blocks = np.nan_to_num(np.fmax.reduce(sizes.reshape(-1, BLOCK, sizes.shape[1]), axis=1))
    if len(blocks) < HABIT:
        return np.zeros(sizes.shape[1])
    leads = blocks == blocks.max(axis=1, keepdims=True)
    before, after = np.roll(blocks, 1, axis=0), np.roll(blocks, -1, axis=0)
    peaks = (
        leads & (blocks >= np.maximum(before, after)) & (blocks > 2 * np.roll(before, 1, axis=0))
    )
    return np.asarray(HABIT_MARGIN * np.sort(blocks * peaks, axis=0)[-HABIT])
