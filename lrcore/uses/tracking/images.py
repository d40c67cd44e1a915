"""From a frame to what the tracker compares: views under a pose, and their features.

A pose is centre x and y, log width, log height, rotation and skew.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel

CELL = 3  # Samples along a cell's side.
DIRECTIONS = 12
TONES = 6
GREY_WEIGHT, COLOUR_WEIGHT = 0.3, 0.6  # Of the tones, beside the edges.
SHARP = 34  # An object's side, in pixels, that leaves each sample a pixel of its own.
# Of gradients: the most that one direction counts for, and the size below which they are noise.
SATURATED = 0.5
NOISE = 0.1
AROUND = 3.5  # The area whose light counts, in sides of the box.
# Brightness, red against green, and blue against yellow.
_OPPONENTS = np.array([[1 / 3, 1 / 3, 1 / 3], [3 / 4, -3 / 4, 0], [-3 / 8, -3 / 8, 3 / 4]])


class Image(NamedTuple):
    planes: Array  # Brightness, then any colours. About the object, level 0 and contrast 1.
    shrinkage: int  # The frame's pixels along the side of one of its own.
    extent: Array  # The frame's width and height.

    @classmethod
    def of(cls, frame: Array, pose: Array, in_colour: bool) -> "Image":
        """`frame` is height x width x channels, and the object is about the pose."""
        extent = np.array(frame.shape[1::-1], float)
        shrinkage = max(int(min(size_of(pose) / SHARP, extent.min() / 2)), 1)
        frame = frame if shrinkage == 1 else _shrunk(frame, shrinkage)
        frame = frame if np.isfinite(frame).all() else _filled(frame)
        mixing = _mixing(frame.shape[2])[: 3 if in_colour else 1].astype(frame.dtype)
        planes = np.dot(mixing, frame.reshape(-1, frame.shape[2]).T).reshape(-1, *frame.shape[:2])
        centre, half = pose[:2] / shrinkage, AROUND * np.exp(pose[2:4]) / shrinkage / 2 + 1
        left, top, right, bottom = np.append(centre - half, centre + half).clip(0).astype(int)
        around = planes[:, top:bottom, left:right]
        planes -= around.mean(axis=(1, 2), keepdims=True)
        planes /= np.sqrt(around.var(axis=(1, 2), dtype=float).sum()) or 1
        return cls(planes.astype(np.float32, copy=False), shrinkage, extent)

    def views(self, poses: Array, rows: int, columns: int) -> Array:
        """Poses x planes x rows x columns. Beyond the frame, its edge goes on."""
        return np.asarray(_sampled(self.planes, poses, 1 / self.shrinkage, rows, columns))

    def features(self, poses: Array, rows: int, columns: int) -> Array:
        """Poses x features x rows x columns of cells: histograms of edges and of tones."""
        views = self.views(poses, rows * CELL, columns * CELL)
        edges = _edges(views)
        energy = _averaging(rows) @ np.square(edges).sum(axis=1) @ _averaging(columns).T
        edges /= np.sqrt(energy + NOISE**2)[:, None]
        tones = _tones(views)
        tones[:, :TONES] *= GREY_WEIGHT
        tones[:, TONES:] *= COLOUR_WEIGHT
        return np.concatenate([np.minimum(edges, SATURATED), tones], axis=1)


def pose_of(box: Array) -> Array:
    return np.concatenate([box[:2] + box[2:] / 2, np.log(box[2:]), [0, 0]])


def box_of(pose: Array) -> Array:
    sides = np.exp(pose[2:4])
    return np.concatenate([pose[:2] - sides / 2, sides])


def size_of(pose: Array) -> float:
    return math.exp((pose[2] + pose[3]) / 2)


def displaced(pose: Array, across: Array, down: Array) -> Array:
    """Copies of the pose, moved along its own axes by these shares of its width and height."""
    width, height = np.exp(pose[2:4])
    x, y = across * width + pose[5] * down * height, down * height
    cos, sin, poses = np.cos(pose[4]), np.sin(pose[4]), np.tile(pose, (len(x), 1))
    poses[:, 0] += cos * x - sin * y
    poses[:, 1] += sin * x + cos * y
    return poses


def has_colour(frame: Array) -> bool:
    channels = frame[..., :3] if frame.shape[2] == 4 else frame
    return bool((np.abs(channels - channels[..., :1]) > 0).any())


def _mixing(channels: int) -> Array:
    """Planes x channels. A fourth channel is opacity; more are bands, and count in thirds."""
    if channels < 3:
        return np.array([np.full(channels, 1 / channels), [0.5, -0.5][:channels]])
    if channels <= 4:
        return _OPPONENTS @ np.eye(3, channels)
    thirds = np.arange(channels) * 3 // channels == np.arange(3)[:, None]
    return np.asarray(_OPPONENTS @ (thirds / thirds.sum(axis=1, keepdims=True)))


def _filled(frame: Array) -> Array:
    """Each gap takes the nearest known pixel."""
    gaps = ~np.isfinite(frame).all(axis=2)
    if gaps.all():
        return np.zeros_like(frame)
    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    return np.asarray(frame[*nearest])


@lru_cache(32)
def _averaging(length: int) -> Array:
    """The matrix that averages each cell with its two neighbours."""
    return np.asarray(ndimage.uniform_filter1d(np.eye(length, dtype=np.float32), 3, axis=0))


@kernel
def _shrunk(frame: Array, side: int) -> Array:
    """The means over squares, of the pixels that are known."""
    means = np.empty((frame.shape[0] // side, frame.shape[1] // side, frame.shape[2]), frame.dtype)
    for i, j, c in np.ndindex(means.shape):
        total, count = 0.0, 0
        for y in range(i * side, (i + 1) * side):
            for x in range(j * side, (j + 1) * side):
                if frame[y, x, c] == frame[y, x, c]:
                    total, count = total + frame[y, x, c], count + 1
        means[i, j, c] = total / count
    return means


@kernel
def _sampled(planes: Array, poses: Array, zoom: float, rows: int, columns: int) -> Array:
    views = np.empty((len(poses), len(planes), rows, columns), np.float32)
    bottom, right = planes.shape[1] - 1, planes.shape[2] - 1
    # The places are worked out apart from the look-ups, so that they vectorise. Unsigned ones
    # need no check for wrapping round.
    places, to_right, to_bottom = (
        np.empty(columns, np.uint32),
        np.empty(columns, np.float32),
        np.empty(columns, np.float32),
    )
    flat, one, line = planes.reshape(len(planes), -1), np.uint32(1), np.uint32(planes.shape[2])
    for n in range(len(poses)):
        centre_x, centre_y, log_width, log_height, angle, skew = poses[n]
        width, height = zoom * np.exp(log_width), zoom * np.exp(log_height)
        cos, sin = np.cos(angle), np.sin(angle)
        step_x, step_y = cos * width / columns, sin * width / columns
        for i in range(rows):
            down = ((i + 0.5) / rows - 0.5) * height
            across = (0.5 / columns - 0.5) * width + skew * down
            first_x = zoom * centre_x - 0.5 + cos * across - sin * down
            first_y = zoom * centre_y - 0.5 + sin * across + cos * down
            for j in range(columns):
                x = max(min(first_x + np.int32(j) * step_x, right - 1e-6), 0.0)
                y = max(min(first_y + np.int32(j) * step_y, bottom - 1e-6), 0.0)
                left, top = np.floor(x), np.floor(y)
                places[j], to_right[j], to_bottom[j] = (
                    np.int32(top * line + left),
                    x - left,
                    y - top,
                )
            for p in range(len(planes)):
                plane, view = flat[p], views[n, p, i]
                for j in range(columns):
                    a, b = plane[places[j]], plane[places[j] + one]
                    c, d = plane[places[j] + line], plane[places[j] + line + one]
                    upper, lower = a + to_right[j] * (b - a), c + to_right[j] * (d - c)
                    view[j] = upper + to_bottom[j] * (lower - upper)
    return views


@kernel
def _edges(views: Array) -> Array:
    """Each cell's histogram of the gradients' directions, shared with its neighbours."""
    count, planes, height, width = views.shape
    rows, columns, single = height // CELL, width // CELL, np.float32
    edges = np.empty((count, DIRECTIONS, rows, columns), single)
    dx, dy, places = np.empty(width, single), np.empty(width, single), np.empty(width, single)
    line = np.empty((columns + 2, DIRECTIONS + 1), single)
    for n in range(count):
        cells = np.zeros((rows + 2, line.size), single)
        for y in range(height):
            dx[:] = dy[:] = line[:] = 0
            for p in range(planes):  # The strongest plane's gradient counts.
                row = views[n, p, y]
                above, below = views[n, p, max(y - 1, 0)], views[n, p, min(y + 1, height - 1)]
                for x in range(width - 2):
                    own_x, own_y = row[x + 2] - row[x], below[x + 1] - above[x + 1]
                    wins = own_x * own_x + own_y * own_y > dx[x] * dx[x] + dy[x] * dy[x]
                    dx[x], dy[x] = own_x if wins else dx[x], own_y if wins else dy[x]
            for x in range(width - 2):
                # Within 4 degrees of the angle, at a fraction of the arctangent's cost.
                turn = (single(1) - dx[x] / (abs(dx[x]) + abs(dy[x]) + single(1e-30))) / single(4)
                places[x] = single(DIRECTIONS - 1e-3) * (turn if dy[x] >= 0 else single(1) - turn)
                dx[x] = np.sqrt(dx[x] * dx[x] + dy[x] * dy[x]) / single(CELL**2)
            for x in range(width - 2):
                across, way = single((x + 1.5) / CELL + 0.5), np.uint32(places[x])
                left, later = np.uint32(across), dx[x] * (places[x] - single(way))
                right, earlier = across - single(left), dx[x] - later
                line[left, way] += earlier - earlier * right
                line[left, way + 1] += later - later * right
                line[left + 1, way] += earlier * right
                line[left + 1, way + 1] += later * right
            down, flat = (y + 0.5) / CELL + 0.5, line.ravel()
            upper, lower, share = cells[int(down)], cells[int(down) + 1], single(down % 1)
            for k in range(len(flat)):
                upper[k] += flat[k] - flat[k] * share
                lower[k] += flat[k] * share
        for i in range(rows):
            for j in range(columns):
                start = (j + 1) * (DIRECTIONS + 1)
                cells[i + 1, start] += cells[i + 1, start + DIRECTIONS]  # The circle closes.
                for k in range(DIRECTIONS):
                    edges[n, k, i, j] = cells[i + 1, start + k]
    return edges


@kernel
def _tones(views: Array) -> Array:
    """Each cell's histogram of each plane, over 1.5 times the contrast either way."""
    count, planes, height, width = views.shape
    single = np.float32
    tones = np.zeros((count, planes * TONES, height // CELL, width // CELL), single)
    sums = np.empty(width, single)
    for n, p, i, k in np.ndindex(count, planes, height // CELL, TONES):
        sums[:] = 0
        for y in range(i * CELL, (i + 1) * CELL):
            row = views[n, p, y]
            for x in range(width):
                share = min(max(single(0.5) + row[x] * single(1 / 3), single(0)), single(1))
                sums[x] += max(single(1) - abs(single(TONES - 1) * share - single(k)), single(0))
        for j in range(width // CELL):
            for x in range(CELL):
                tones[n, p * TONES + k, i, j] += sums[j * CELL + x] * single(1 / CELL**2)
    return tones
