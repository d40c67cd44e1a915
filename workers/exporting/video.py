"""Writes a stack of images as video: lossless in .mkv and .avi, H.264 in .mp4 and .mov.

Pixels keep their levels and their depth, as far as the codec can: H.264 goes to 10 bits.
"""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from lrcore.engine.blocks import Array, cut
from lrcore.errors import InputError
from workers.errors import extra
from workers.exporting.part import Part
from workers.storage.stored_result import StoredResult

RATE = 25
BATCH_ENTRIES = 1 << 24  # Frames come in order, so smaller batches would decode a chunk more often.
DEPTHS = (8, 9, 10, 12, 14, 16)  # That FFV1 has.


def write_video(part: Part, path: str) -> None:
    av, layout = extra("av"), part.layout
    shape, image = layout.shape, list(layout.features)
    if len(image) < 2 or image[2:] not in ([], [1], [3]):
        raise InputError(
            f"Video needs frames x height x width, and this is {shape}. Export it as .tif, "
            f".nc or .npy."
        )
    colour, lossless = image[2:] == [3], path.endswith((".mkv", ".avi"))
    bits = part.origin.get("bits", 0)
    if (
        bits in DEPTHS
        and part.name not in ("foreground", "changes")
        and (lossless or "rate" in part.origin)
    ):
        low, high = 0.0, 2.0**bits - 1
    else:
        (low, high), bits = levels_of(part.result, part.name), 8
    bits = bits if lossless or bits == 8 else 10
    deep = f"{bits}le" if bits > 8 else ""
    form = (f"gbrp{deep}" if deep else "rgb24") if colour else f"gray{deep}"
    rate = Fraction(part.origin.get("rate") or RATE).limit_denominator(1001)
    with av.open(path, "w") as file:
        codec, options = (
            ("ffv1", {}) if lossless else ("libx264", {"crf": "14", "preset": "veryfast"})
        )
        stream = file.add_stream(codec, rate=rate, options=options)
        stream.height, stream.width = image[:2]
        # Players know only the form that halves the colours' resolution, which needs even sides.
        halves = "yuv444p" if image[0] % 2 or image[1] % 2 else "yuv420p"
        stream.pix_fmt = form.replace("rgb24", "bgr0") if lossless else halves + deep
        for frames in _frames(part):
            for pixels in _in_bits(frames, low, high, bits).reshape(-1, *image[: 2 + colour]):
                file.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, form)))
        file.mux(stream.encode(None))


def _frames(part: Part) -> Iterator[Array]:
    """Unfolded. The sparse part is shown by its size."""
    count, width = part.layout.unfolded
    for rows in cut(count, max(BATCH_ENTRIES // width, 1)):
        frames = part.result.read(part.name, rows, slice(0, width)).astype(np.float32, copy=False)
        yield np.abs(frames) if part.name == "sparse" else frames


def in_8_bits(values: Array, low: float, high: float) -> Array:
    return _in_bits(values, low, high, 8)


def _in_bits(values: Array, low: float, high: float, bits: int) -> Array:
    white = 2**bits - 1
    levels = np.nan_to_num((values - low) * (white / (high - low))).round().clip(0, white)
    return np.asarray(levels, np.min_scalar_type(white))


def levels_of(result: StoredResult, part: str) -> tuple[float, float]:
    """What is black and what is white: 8-bit data keeps its levels, and other data is stretched."""
    if part in ("foreground", "changes"):
        return 0, 1 + (part == "changes")
    u, vt = result.factors
    sample = u[:: 1 + len(u) // 200] @ vt[:, :: 1 + vt.shape[1] // 20_000]
    low, high = map(float, np.quantile(sample, [0.001, 0.999]))
    if ("rate" in result.origin and result.origin.get("bits", 8) == 8) or (
        low > -8 and 32 < high < 270
    ):
        return 0, 255
    return (
        (0, high - low or 1)
        if part in ("sparse", "uncertainty")
        else (low, high if high > low else low + 1)
    )
