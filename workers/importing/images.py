"""Readers for videos, and for stacks and folders of images. Colour is kept unless there is none."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from lrcore.containers.layout import Coordinate
from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from workers.errors import extra
from workers.importing.formats import IMAGES
from workers.importing.loaded import Loaded, Options

SUFFIXES = IMAGES.split()


@contextmanager
def read_video(path: Path, options: Options) -> Iterator[Loaded]:
    av = extra("av")
    origin: dict[str, float] = {}

    def frames() -> Iterator[Array]:
        # Given as an open file, with no protocols, a playlist cannot lead anywhere else.
        with (
            path.open("rb") as file,
            av.open(file, options={"protocol_whitelist": "none"}) as video,
        ):
            origin["rate"] = float(video.streams.video[0].average_rate or 25)
            for frame in video.decode(video=0):
                yield np.rot90(frame.to_ndarray(format="rgb24"), round(frame.rotation / 90))

    loaded = _stack(frames, "frame")
    loaded.origin = origin
    yield loaded


@contextmanager
def read_stack(path: Path, options: Options) -> Iterator[Loaded]:
    yield _stack(lambda: _pages(path), "page")


@contextmanager
def read_folder(path: Path, options: Options) -> Iterator[Loaded]:
    files = [f for f in path.iterdir() if f.suffix.lower() in SUFFIXES and f.name[0] != "."]
    if not files:
        raise InputError(f"{path} is neither a Zarr store nor a folder of images. Check the name.")
    # frame2 comes before frame10.
    files.sort(
        key=lambda f: [int(p) if p.isdigit() else p.lower() for p in re.split(r"(\d+)", f.name)]
    )
    names = [file.name for file in files]

    def only_page(file: Path) -> Array:
        first, *others = itertools.islice(_pages(file), 2)
        if others:
            raise InputError(f"{file.name} holds several images. Convert it on its own.")
        return first

    loaded = _stack(lambda: map(only_page, files), "image", names)
    loaded.coordinates["frame"] = Coordinate(("frame",), names, {})
    yield loaded


def _pages(path: Path) -> Iterator[Array]:
    if path.suffix.lower() in (".tif", ".tiff"):
        with extra("tifffile").TiffFile(path) as tiff:
            for page in tiff.pages:
                pixels = page.asarray()
                if page.photometric == 2:  # Colour; any other samples are images of their own.
                    yield np.moveaxis(pixels, page.axes.index("S"), 2)[..., :3]
                elif "S" in page.axes:
                    yield from np.moveaxis(pixels, page.axes.index("S"), 0)
                else:
                    yield page.colormap.T[pixels] if page.photometric == 3 else pixels
        return
    with Image.open(path) as image:
        for frame in ImageSequence.Iterator(image):
            plain = frame.mode in ("L", "I", "F") or frame.mode.startswith("I;")
            upright = ImageOps.exif_transpose(frame)
            yield np.asarray(upright if plain else upright.convert("RGB"))


def _stack(
    read: Callable[[], Iterable[Array]], noun: str, names: list[str] | None = None
) -> Loaded:
    colour = any(frame.ndim == 3 and np.ptp(frame, axis=2).any() for frame in read())

    def slabs() -> Iterator[Array]:
        first = None
        for number, frame in enumerate(read()):
            frame = np.atleast_3d(frame)
            frame = np.broadcast_to(frame, (*frame.shape[:2], 3)) if colour else frame[..., 0]
            first = first or (frame.shape, frame.dtype)
            if (frame.shape, frame.dtype) != first:
                raise InputError(
                    f"The {noun} {names[number] if names else number} is {frame.shape} "
                    f"{frame.dtype}, but the first is {first[0]} {first[1]}. Make them alike."
                )
            yield frame[None]

    return Loaded(
        slabs(), (names and len(names)) or None, ("frame", "y", "x", "channel")[: 3 + colour]
    )
