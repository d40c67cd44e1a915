"""Estimates a `Gaussian` from windows with gaps: draw the gaps, measure, and again."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from lrcore.engine.blocks import Array
from lrcore.engine.memory_backend import free_threads, in_threads
from lrcore.normal.gaussian import Conditional, Gaussian, from_waves, to_waves
from lrcore.normal.neighbours import lines
from lrcore.normal.spectra import FLOOR, pooled, spectrum, unbiased

DAMPING = 0.8  # Of a draw's noise. Part of the round before's stays, through the covariance.
MOST_ROUNDS = 8
SETTLED = 0.05  # The change in a round of the fills' log variance.
OFTEN_EMPTY = 0.2  # A share of the rows, as where times are uneven.
ROUGHLY = 2e-2  # The tolerance of a draw.
CALM = 0.1  # Of the usual energy. Rows with more all count alike.
ALIKE = 4  # Series rise and fall together, so their mean is worth no more samples than this.
ROWS_TO_TURN = 60  # For each column, before directions are told apart by their pace.


def estimate(
    tables: Sequence[Array], gaps: Sequence[Array], ordered: bool, random: np.random.Generator
) -> Gaussian:
    """Stochastic EM. The tables are of one shape, hold a first guess in their gaps, and are left
    with a draw there. Means would teach the model that the data is smoother than it is."""
    empties = [np.asarray(own.all(axis=0)) for own in gaps]
    empty = float(np.mean(empties))
    if ordered and empty > OFTEN_EMPTY:
        for table, rows in zip(tables, empties, strict=True):
            _roughen(table, rows, random)
    # Nothing pulls back on empty rows, so there damping would add up from round to round.
    damping = min(DAMPING + empty / 3, 1)
    gaussian, (width, length) = measure(tables, ordered), tables[0].shape
    # With few rows for the columns, further rounds would mostly learn their own guesses.
    for _ in range(min(MOST_ROUNDS, 1 + len(tables) * length // width)):
        # Turned from the columns, the noise does not depend on the signs that directions came with.
        left, _, right = np.linalg.svd(
            gaussian.unmixing / np.linalg.norm(gaussian.unmixing, axis=0)
        )
        turn = (damping * left @ right).astype(np.float32)
        noises = [turn @ random.standard_normal(table.shape, np.float32) for table in tables]
        windows = list(zip(tables, gaps, noises, strict=True))
        in_threads(partial(_draw, gaussian), windows, free_threads())
        gaussian, last = measure(tables, ordered), gaussian
        gains = np.diag(gaussian.row_precision) / np.diag(last.row_precision)
        if abs(np.mean(np.log(gains))) < SETTLED:
            break
    return gaussian


def _draw(gaussian: Gaussian, window: tuple[Array, Array, Array]) -> None:
    table, gaps, noise = window
    Conditional(gaussian, gaps).fill(table, noise, ROUGHLY)


def _roughen(table: Array, empty: Array, random: np.random.Generator) -> None:
    """Add a random walk's bridges, made of the table's own steps, across the empty rows. From a
    guess that is too rough the rounds come down fast; from straight lines they hardly rise."""
    seen = np.flatnonzero(~empty)
    if empty.any() and len(seen) > 1:
        steps = np.diff(table[:, seen]) / np.sqrt(np.diff(seen), dtype=np.float32)
        taken = steps[:, random.integers(steps.shape[1], size=len(empty))]
        walk = np.cumsum(taken * random.choice(np.array([-1, 1], np.float32), len(empty)), axis=1)
        table += walk - lines(np.where(empty, np.nan, walk), np.arange(len(empty), dtype=float))


def measure(tables: Sequence[Array], ordered: bool) -> Gaussian:
    """The model of tables without gaps.

    A pilot finds each column's own noise and a typical direction's spectrum. With those taken out,
    all frequencies have a like say in the covariance, and its weak directions are alike. The pilot
    starts afresh each time: fed its own answers, it would come to fit a few rows exactly.
    """
    stack = np.stack(tables, axis=1)
    width, windows, length = stack.shape
    rows, flat = windows * length, np.ones(1, np.float32)
    waves = (to_waves(stack) if ordered else stack).reshape(width, rows)

    def power(series: Array) -> Array:
        return np.asarray(np.square(series).reshape(stack.shape).mean(axis=1) + FLOOR)

    def evened(common: Array) -> Array:
        return np.asarray(waves.reshape(stack.shape) / np.sqrt(common)).reshape(width, rows)

    white = evened(_typical(power(waves), windows) if ordered else flat)
    pilot = _Axes.of(white, np.sqrt(power(white).mean(axis=1, dtype=np.float64))).unmixing
    common = _typical(power(pilot.astype(np.float32) @ waves), windows) if ordered else flat
    white = _calmed(evened(common), pilot, windows if ordered else 0)
    unmixing, mixing = _Axes.of(white, 1 / np.linalg.norm(pilot, axis=0))
    if not ordered:
        return Gaussian.of(unmixing, mixing, np.ones((width, 1), np.float32))
    series = unmixing.astype(np.float32) @ white
    if rows >= ROWS_TO_TURN * width:
        turn = _by_pace(series, windows)
        unmixing, mixing = turn.T @ unmixing, mixing @ turn
        shapes = spectrum(power(turn.T.astype(np.float32) @ series), windows)
    else:
        own = power(series)
        shared, counts = pooled(own / own.mean(axis=1, keepdims=True), rows)
        shapes = spectrum(shared, counts * windows)
    return Gaussian.of(unmixing, mixing, shapes / shapes.mean(axis=1, keepdims=True) * common)


class _Axes(NamedTuple):
    """To uncorrelated series of variance 1, weakest first, and back."""

    unmixing: Array
    mixing: Array

    @classmethod
    def of(cls, table: Array, units: Array) -> "_Axes":
        scaled, rows = table / units[:, None], table.shape[1]
        seen, axes = np.linalg.eigh(scaled @ scaled.T / rows)
        seen = np.maximum(seen, FLOOR * max(seen[-1], 1))
        roots = np.sqrt(unbiased(seen, max(rows - 1, 1)))
        return cls(axes.T / roots[:, None] / units, axes * roots * units[:, None])


def _typical(power: Array, windows: int) -> Array:
    """A spectrum for all these series, each counting alike however large."""
    levels = np.exp(np.log(power).mean(axis=1, keepdims=True))
    mean = np.mean(power / levels, axis=0, keepdims=True)
    common = spectrum(mean, windows * min(len(power), ALIKE))[0]
    return np.asarray(common / np.exp(np.log(common).mean()))


def _calmed(white: Array, unmixing: Array, windows: int) -> Array:
    """With stormy rows turned down, so that a few of them do not set the model for all."""
    rows = from_waves(white.reshape(len(white), windows, -1).copy()) if windows else white
    rows = rows.reshape(white.shape)
    energy = np.mean((unmixing.astype(np.float32) @ rows) ** 2, axis=0)
    if windows:
        energy = uniform_filter1d(energy, 5)
    weights = 1 / np.maximum(energy / (CALM * np.median(energy) + FLOOR), 1)
    calm = rows * np.sqrt(weights * (energy.sum() + FLOOR) / (weights @ energy + FLOOR))
    return to_waves(calm.reshape(len(white), windows, -1)).reshape(white.shape) if windows else calm


def _by_pace(series: Array, windows: int) -> Array:
    """Uncorrelated series stay so under any turn. This one parts the slow from the fast."""
    pace = np.log(np.arange(series.shape[1] // windows) + 4.0)
    pace = np.tile(pace - pace.mean(), windows).astype(np.float32)
    even = series / np.sqrt(np.mean(series**2, axis=0) + FLOOR)
    return np.linalg.eigh(((even * pace) @ even.T).astype(np.float64))[1]
