"""Connected patches in space and time: of a grid's departures, and of a video's objects."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lrcore.containers.events import DEFAULT_SCORE, KINDS, LEAST_SCORE, MOST_CULPRITS, Events
from lrcore.engine.blocks import Array
from lrcore.events.tails import BODY_RARITY, LIGHTEST, Tail
from lrcore.events.watch import combined, eased

RAISED = 3.0  # Deviations, from which an entry is part of a patch.
CHANCE = 0.0027  # Of that, in normal noise.
POPULATION = 1 << 14  # Patches that the law of the usual ones is learned from.
FEWEST = 400
NORMAL_STEP = 2 * math.log(2)  # Added to a square, it halves the chance.
CELLS = 64  # Along a frame's longer side.
COVERED = 0.2  # Of a cell, that makes it part of an object.
NOTABLE = 0.01  # Frames' worth of pixels, over a whole passage, that score `DEFAULT_SCORE`.


class Cells(NamedTuple):
    """Raised entries; or for a patch that is still going on, the sum of each of its columns."""

    column: Array
    first: Array  # Row.
    last: Array
    mass: Array
    height: Array  # The greatest of its entries'.
    peak: Array  # The row of that.

    @classmethod
    def of(cls, rows: Array, columns: Array, mass: Array, height: Array) -> "Cells":
        return cls(columns, rows, rows, mass, height, rows)

    def part(self, index: Array) -> "Cells":
        return Cells(*(field[index] for field in self))

    @classmethod
    def joined(cls, parts: list["Cells"]) -> "Cells":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def summed(self, keys: Array) -> tuple["Cells", Array]:
        """One for each key, in their order; and which of these was the highest in each."""
        order = np.lexsort((-self.height, keys))
        own, firsts = self.part(order), np.flatnonzero(np.diff(keys[order], prepend=-1))
        sums = own.part(firsts)._replace(
            first=np.minimum.reduceat(own.first, firsts),
            last=np.maximum.reduceat(own.last, firsts),
            mass=np.add.reduceat(own.mass, firsts),
        )
        return sums, order[firsts]


class Patches(NamedTuple):
    events: Events  # Their scores are their masses.
    heights: Array


def patches_of(bands: Iterable[tuple[Cells, int]], shape: tuple[int, ...]) -> Iterator[Patches]:
    """Each band comes with the row after its last. `shape` is the rows', and then a sample's."""
    carried, groups, width = list[Cells](), np.empty(0, int), math.prod(shape[1:])
    for fresh, stop in bands:
        cells = Cells.joined([*carried, fresh])
        if not len(cells.column):
            continue
        labels = _connected(cells, groups, shape[1:])
        cells, highest = cells.summed(labels.astype(np.int64) * width + cells.column)
        labels = labels[highest]
        goes_on = np.isin(labels, labels[cells.last == stop - 1]) & (stop < shape[0])
        carried, groups = [cells.part(goes_on)], labels[goes_on]
        if not goes_on.all():
            yield _described(cells.part(~goes_on), labels[~goes_on], shape[1:])


def _connected(cells: Cells, groups: Array, features: tuple[int, ...]) -> Array:
    """The leading cells are in sorted `groups` already. Others join those that share a face."""
    width, count = math.prod(features), len(cells.column)
    keys = cells.last * width + cells.column
    order = np.argsort(keys, kind="stable")
    ranked, same = keys[order], np.flatnonzero(np.diff(groups) == 0)
    links, stride = [(same, same + 1)], 1
    for side in (*features[::-1], 0):
        at = np.minimum(np.searchsorted(ranked, ranked + stride), count - 1)
        meets = ranked[at] == ranked + stride
        if side:
            meets &= ranked // stride % side < side - 1
        links.append((order[meets], order[at[meets]]))
        stride *= side
    pairs = np.concatenate(links, axis=1)
    graph = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(count, count))
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1])


def _described(cells: Cells, labels: Array, features: tuple[int, ...]) -> Patches:
    """`labels` is sorted."""
    whole, firsts = cells.summed(labels)[0], np.flatnonzero(np.diff(labels, prepend=-1))
    places = np.stack(np.unravel_index(cells.column, features), axis=1)
    numbers = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(labels)))
    order, ranks = (
        np.lexsort((-cells.height, -cells.mass, labels)),
        np.arange(len(labels)) - firsts[numbers],
    )
    events, named = Events.blank(len(firsts)), ranks < MOST_CULPRITS
    events.culprits[numbers[named], ranks[named]] = cells.column[order[named]]
    low, high = np.minimum.reduceat(places, firsts), np.maximum.reduceat(places, firsts)
    events = events._replace(start=whole.first, end=whole.last, peak=whole.peak, low=low, high=high)
    return Patches(events._replace(score=whole.mass.astype(np.float64)), whole.height)


def departures(rows: Array, columns: Array, deviations: Array) -> Cells:
    squares = np.minimum(np.abs(deviations.astype(np.float64)), 1e30) ** 2
    return Cells.of(rows, columns, np.ones(len(rows)), squares)


def grid_events(found: Iterable[Patches], shape: tuple[int, ...], most: int) -> Events:
    """Most patches are chance, and the rest are scored by the tail of those."""
    kept, heights = Events.blank(0, len(shape) - 1), np.empty(0)
    usual, every, count = np.empty((0, 2)), 1, 0
    for events, own in found:
        pairs = np.column_stack([events.score, own])
        usual, count = np.vstack([usual, pairs[-count % every :: every]]), count + len(own)
        while len(usual) > 2 * POPULATION:
            usual, every = usual[::2], 2 * every
        kept, heights = Events.joined([kept, events]), np.append(heights, own)
        if len(heights) > 2 * most:
            best = np.union1d(
                *(np.argpartition(key, -most)[-most:] for key in (kept.score, heights))
            )
            kept, heights = kept.part(best), heights[best]
    # Where there is little noise, or little data, normal noise stands in for them.
    lacking = max(FEWEST, int(CHANCE * math.prod(shape) / 2 / every)) - len(usual)
    squares = RAISED**2 - 2 * np.log(np.linspace(0, 1, max(lacking, 0) + 2)[1:-1])
    usual = np.vstack([usual, np.column_stack([np.ones(len(squares)), squares])])
    chances = 2 * np.log(max(count / shape[0], 0.1))  # So that a rarity is a sample's.
    # Sizes follow a power law, as steep as patches seldom have a second entry.
    power = -np.log2(np.mean(usual[:, 0] > 1) + 1 / len(usual))
    by_size = np.sqrt(np.maximum(2 * power * np.log(kept.score) - chances, 0))
    limit = _tail_of(usual[:, 1]).at(np.sqrt(DEFAULT_SCORE**2 + chances + 2 * BODY_RARITY))
    scores = combined(np.array([by_size, eased(DEFAULT_SCORE * np.sqrt(heights / limit))]))
    single = (kept.start == kept.end) & (kept.culprits[:, 1] < 0)
    kinds = np.where(single, KINDS.index("spike"), KINDS.index("patch")).astype(np.uint8)
    return kept._replace(score=scores, kind=kinds).at_least(LEAST_SCORE).strongest(most)


def _tail_of(heights: Array) -> Tail:
    """By their median alone, since single wild entries may be many of them. The further that
    lies past normal noise's, the heavier the tail: the factor fits Student's laws."""
    excess = max(float(np.median(heights)) - RAISED**2, NORMAL_STEP)
    shape = np.clip(1.4 * np.log2((RAISED**2 + excess) / (RAISED**2 + NORMAL_STEP)), LIGHTEST, 1)
    return Tail(np.array(RAISED**2), np.array(excess * shape / (2**shape - 1)), np.array(shape))


class Coarse(NamedTuple):
    """A video's frames in square cells, which join the parts of an object and ignore specks."""

    features: tuple[int, ...]

    @property
    def side(self) -> int:
        return -(-max(self.features[:2]) // CELLS)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(-(-length // self.side) for length in self.features[:2])

    def cells(self, masks: Array, first: int) -> Cells:
        """Of the frames from `first` on."""
        (tall, wide), side = self.features[:2], self.side
        padding = (0, 0), (0, -tall % side), (0, -wide % side)
        masks = np.pad(masks.reshape(-1, tall, wide) > 0, padding)
        counts = masks.reshape(len(masks), self.shape[0], side, -1).sum(axis=2, dtype=np.uint16)
        counts = sum(counts[:, :, k::side].astype(np.int32) for k in range(side))
        counts = np.reshape(counts, (len(masks), -1))
        rows, columns = np.nonzero(counts > COVERED * side**2)
        mass = counts[rows, columns] / (tall * wide)
        return Cells.of(rows + first, columns, mass, counts.sum(axis=1)[rows].astype(np.float64))

    def events(self, found: Iterable[Patches], most: int) -> Events:
        """In pixels. The mask has judged them already, so they are scored by their size."""
        kept = Events.blank(0, 2)
        for events, _ in found:
            events = events._replace(score=DEFAULT_SCORE + np.log(events.score / NOTABLE))
            kept = Events.joined([kept, events.at_least(LEAST_SCORE)]).strongest(most)
        last, side, count = np.array(self.features) - 1, self.side, len(kept.start)
        low, high = np.zeros((count, len(last)), np.int64), np.tile(last, (count, 1))
        low[:, :2], high[:, :2] = kept.low * side, np.minimum((kept.high + 1) * side - 1, last[:2])
        down, across = (
            np.minimum(at * side + side // 2, end)
            for at, end in zip(np.divmod(kept.culprits, self.shape[1]), last, strict=False)
        )
        pixels = (down * self.features[1] + across) * math.prod(self.features[2:])
        kinds = np.full(count, KINDS.index("object"), np.uint8)
        culprits = np.where(kept.culprits < 0, -1, pixels)
        return kept._replace(kind=kinds, culprits=culprits, low=low, high=high)
