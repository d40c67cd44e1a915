"""Sliding a small array of channels over a large one, by their spectra."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from lrcore.engine.blocks import Array


class Fourier(NamedTuple):
    """`rfft2` of a small array padded to an area. At these sizes, products outrun the FFT."""

    down: Array
    across: Array
    back_down: Array
    back_across: Array

    def forward(self, small: Array) -> Array:
        return np.asarray(self.down @ (small @ self.across).view(np.complex64))

    def back(self, spectra: Array) -> Array:
        """The inverse, without the padding."""
        return np.asarray((self.back_down @ spectra).view(np.float32) @ self.back_across)


@lru_cache(32)
def fourier(small: tuple[int, int], area: tuple[int, int]) -> Fourier:
    down = fft.fft(np.eye(area[0], small[0], dtype=np.float32), axis=0)
    across = fft.rfft(np.eye(small[1], area[1], dtype=np.float32)).view(np.float32)
    parts = np.eye(across.shape[1], dtype=np.float32).view(np.complex64)
    back = down.conj().T / area[0], fft.irfft(parts, area[1])[:, : small[1]]
    return Fourier(down, across, *map(np.ascontiguousarray, back))


def correlated(spectra: Array, template: Array, area: tuple[int, int]) -> Array:
    """The product with the template, summed over channels, at each place where it fits whole."""
    _, rows, columns = template.shape
    product = (spectra * fourier((rows, columns), area).forward(template).conj()).sum(axis=-3)
    return np.asarray(fft.irfft2(product, area)[..., : area[0] - rows + 1, : area[1] - columns + 1])


def offsets(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Of each place from the middle: a column for the way down, and a row for the way across."""
    down, across = (np.arange(side) - (side - 1) / 2 for side in shape)
    return down[:, None], across
