"""Readers for single images, stacks and folders of them."""

import itertools
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from lrcore.containers.layout import Coordinate
from lrcore.errors import InputError
from workers.errors import extra
from workers.importing.formats import TIFF, image_files, natural_order
from workers.importing.loaded import Loaded, Options
from workers.importing.pictures import Picture, load_pictures, upright
from workers.importing.sizes import refuse_beyond_memory, refuse_cut_short

_NETPBM = re.compile(rb"\s*P([56])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" * 3 + rb"\s")
# Pillow goes by content, and would hand PostScript under any name to Ghostscript to run.
_DECODERS = ("PNG", "JPEG", "BMP", "PPM", "GIF", "WEBP", "TIFF")
_ORIENTATION = 274


@contextmanager
def read_stack(path: Path, options: Options) -> Iterator[Loaded]:
    yield load_pictures(Loaded(), lambda: _pictures(path), "page")


@contextmanager
def read_folder(path: Path, options: Options) -> Iterator[Loaded]:
    files = sorted(image_files(path), key=natural_order)
    names = [file.name for file in files]
    loaded = Loaded(length=len(files), coordinates={"frame": Coordinate(("frame",), names, {})})

    def only_picture(file: Path) -> Picture:
        if file.suffix.lower() in TIFF.split():
            from workers.importing.tiff import pictures_of

            found = pictures_of(file, loaded.warnings)
        else:
            found = _pictures(file)
        try:
            first, *others = itertools.islice(found, 2)
        except (OSError, ValueError, RuntimeError) as error:
            if isinstance(error, InputError) or getattr(error, "errno", None):
                raise
            raise InputError(f"{file} cannot be read ({error}). Replace or remove it.") from error
        if others:
            raise InputError(f"{file.name} holds several images. Convert it on its own.")
        return first

    yield load_pictures(loaded, lambda: map(only_picture, files), "image", names)


def _pictures(path: Path) -> Iterator[Picture]:
    with path.open("rb") as file:
        start = file.read(1024)
    if _NETPBM.match(start):
        yield from _netpbm(path)
        return
    with Image.open(path, formats=_DECODERS) as image:
        if image.format == "PNG" and start[24] == 16 and start[25]:  # Pillow keeps 8 bits of it.
            yield from _deep_png(path, image)
            return
        if image.format == "GIF" and not path.read_bytes().rstrip(b"\0\r\n").endswith(b"\0;"):
            raise InputError(f"{path.name} is cut short: it has no end mark. Copy it again.")
        # A camera's further pictures are previews, and a PNG may begin with a still of itself.
        declared = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        count = first = int(image.info.get("default_image", False))
        for frame in itertools.islice(ImageSequence.Iterator(image), first, declared):
            yield _from_pillow(ImageOps.exif_transpose(frame))
            count += 1
        if count < declared:
            raise InputError(
                f"{path.name} is cut short: it has {count} of {declared} frames. Copy it again."
            )


def _from_pillow(image: Image.Image) -> Picture:
    if image.mode in ("L", "I", "F") or image.mode.startswith("I;"):
        pixels, clear = np.asarray(image), image.info.get("transparency")
        return Picture(pixels, None if clear is None else pixels == clear)
    if image.has_transparency_data:
        return Picture.with_alpha(np.asarray(image.convert("RGBA")))
    return Picture(np.asarray(image.convert("RGB")))


def _deep_png(path: Path, image: Image.Image) -> Iterator[Picture]:
    codecs, count = extra("imagecodecs"), getattr(image, "n_frames", 1)
    refuse_beyond_memory(path.name, 8 * count * math.prod(image.size))
    data = path.read_bytes()
    for pixels in codecs.apng_decode(data) if count > 1 else [codecs.png_decode(data)]:
        pixels = upright(pixels, image.getexif().get(_ORIENTATION, 1))
        yield Picture(pixels) if pixels.shape[2] == 3 else Picture.with_alpha(pixels)


def _netpbm(path: Path) -> Iterator[Picture]:
    """Pillow would rescale the levels, and take the first of several images for the file."""
    data, start = np.memmap(path, mode="r"), 0
    while header := _NETPBM.match(data[start : start + 1024].tobytes()):
        kind, width, height, white = map(int, header.groups())
        shape, dtype = (height, width, 3)[: kind - 3], np.dtype(">u2" if white > 255 else "u1")
        first = start + header.end()
        start = first + math.prod(shape) * dtype.itemsize
        refuse_cut_short(path.name, start, len(data))
        yield Picture(
            np.array(data[first:start].view(dtype), dtype.newbyteorder("=")).reshape(shape)
        )
