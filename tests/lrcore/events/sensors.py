"""Tables of sensors, and faults to plant in them."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

KINDS = "spike", "level shift", "drift", "stuck", "noise", "broken relation", "extreme"


class Sensors(NamedTuple):
    data: np.ndarray
    signal: np.ndarray
    noise: float


def sensors(seed, height=4000, width=None, tails=None, regime=False):
    """Three factors with seasons and memory. Each column loads on them by a unit vector."""
    random = np.random.default_rng(seed)
    width, times = width or int(random.integers(10, 25)), np.arange(height)[:, None]
    factors = np.sin(2 * np.pi * times / random.uniform(24, 300, 3) + random.uniform(0, 6, 3))
    factors += lfilter([0.2], [1, -0.9], random.normal(size=(height, 3)), axis=0)
    factors[:, 0] += 6 * regime * (times[:, 0] % 700 > 610)
    loadings = random.normal(size=(3, width))
    signal, noise = (
        factors @ (loadings / np.linalg.norm(loadings, axis=0)),
        random.uniform(0.03, 0.15),
    )
    errors = random.standard_t(tails, signal.shape) if tails else random.normal(size=signal.shape)
    return Sensors(signal + noise * errors, signal, noise)


def plant(table, kind, random, start=None):
    """Returns the first row, the last, and the column."""
    data, signal, noise = table
    length = 1 if kind in ("spike", "extreme") else int(random.integers(40, 160))
    start = int(random.integers(150, len(data) - 300)) if start is None else start
    rows, column = slice(start, start + length), int(random.integers(data.shape[1]))
    size = noise * random.uniform(1, 3) * random.choice([-1, 1])
    if kind == "stuck":
        data[rows, column] = data[start, column]
    elif kind == "noise":
        data[rows, column] += 6 * size * random.normal(size=length)
    elif kind == "broken relation":
        data[rows, column] -= 2 * signal[rows, column]
    elif kind == "extreme":
        way = signal[start] / np.linalg.norm(signal[start]) * signal.shape[1] ** 0.5
        data[rows] += random.uniform(10, 20) * way
        column = int(np.argmax(np.abs(data[start]) / signal.std(axis=0)))
    else:
        shapes = {"spike": 12, "level shift": 5, "drift": np.linspace(0, 15, length + 1)[1:]}
        data[rows, column] += size * shapes[kind]
    return start, start + length - 1, column


def weather(seed=0):
    """A grid with two patches at one time: frames 100 to 119, and 110 to 114."""
    table = sensors(seed, 300, 600)
    grid = table.data.reshape(300, 20, 30)
    grid[100:120, 3:8, 10:16] += 8 * table.noise
    grid[110:115, 15:18, 2:5] -= 8 * table.noise
    return grid


def clip():
    """A video in which one object passes in frames 20 to 49, and another in 40 to 59."""
    random = np.random.default_rng(0)
    frames = random.uniform(50, 180, (48, 80)) + 2 * random.normal(size=(90, 48, 80))
    for frame in range(20, 50):
        frames[frame, 6:16, frame : frame + 8] = 255
    for frame in range(40, 60):
        frames[frame, 32:40, 110 - frame : 118 - frame] = 0
    return frames.astype(np.uint8)
