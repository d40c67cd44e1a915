"""Makes one array of a run of pictures, whatever files they came from."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.sources import working_dtype
from lrcore.errors import InputError
from workers.importing.loaded import Loaded


class Picture(NamedTuple):
    pixels: Array  # Height x width, and then any channels.
    blank: Array | None = None  # Where it shows nothing, if it has a way to say so.

    @classmethod
    def with_alpha(cls, pixels: Array) -> "Picture":
        return cls(pixels[..., :-1], pixels[..., -1:] == 0)

    def has_gaps(self) -> bool:
        return self.blank is not None and bool(self.blank.any())

    def has_colour(self) -> bool:
        pixels = np.atleast_3d(self.pixels)
        return pixels.shape[2] > 1 and bool((pixels[..., 1:] != pixels[..., :1]).any())


def upright(pixels: Array, orientation: int) -> Array:
    """By the orientation tag of TIFF and Exif."""
    pixels = pixels.swapaxes(0, 1) if orientation > 4 else pixels
    return pixels[
        :: -1 if orientation in (3, 4, 8, 7) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
    ]


def load_pictures(
    loaded: Loaded,
    read: Callable[[], Iterable[Picture]],
    noun: str,
    names: list[str] | None = None,
) -> Loaded:
    """Colour is kept unless there is none. `read` starts from the first picture each time."""
    channels, gaps = 1, False
    for picture in read():
        channels = picture.pixels.shape[2] if channels == 1 and picture.has_colour() else channels
        gaps = gaps or picture.has_gaps()
        if channels > 1 and (gaps or picture.blank is None):
            break

    def slabs() -> Iterator[Array]:
        first, blank = None, 0
        for number, picture in enumerate(read()):
            frame = np.atleast_3d(picture.pixels)
            frame = frame[..., :1] if channels == 1 else frame
            if frame.shape[2] < channels:
                frame = np.repeat(frame[..., :1], channels, axis=2)
            first = first or (frame.shape, frame.dtype)
            if (frame.shape, frame.dtype) != first:
                raise InputError(
                    f"The {noun} {names[number] if names else number} is {frame.shape} "
                    f"{frame.dtype}, but the first is {first[0]} {first[1]}. Make them alike."
                )
            blank += picture.has_gaps()
            if gaps:
                frame = frame.astype(working_dtype(frame.dtype))
                if picture.blank is not None:
                    np.copyto(frame, np.nan, where=np.atleast_3d(picture.blank)[..., :channels])
            yield frame[None] if channels > 1 else frame[None, ..., 0]
        if blank:
            loaded.warnings.append(
                f"In {blank} {noun}s, some pixels are transparent or marked as empty. "
                + ("They were taken for gaps." if gaps else "Their colours were taken for data.")
            )

    loaded.slabs = slabs()
    loaded.dimensions = ("frame", "y", "x", "channel")[: 3 + (channels > 1)]
    return loaded
