"""Reads video at its own depth, and holds it to the length that its header gives."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer

from lrcore.errors import InputError
from workers.importing.loaded import Loaded, Options
from workers.importing.pictures import Picture, load_pictures

DEPTHS = (8, 9, 10, 12, 14, 16)


@contextmanager
def read_video(path: Path, options: Options) -> Iterator[Loaded]:
    loaded = Loaded()

    def pictures() -> Iterator[Picture]:
        loaded.warnings.clear()
        # Given as an open file, with no protocols, a playlist cannot lead anywhere else.
        with (
            path.open("rb") as file,
            av.open(file, "r", container_options={"protocol_whitelist": "none"}) as video,
        ):
            stream = _main_stream(video, loaded.warnings)
            loaded.origin["rate"] = float(stream.average_rate or stream.guessed_rate or 25)
            for frame in _frames(video, stream, loaded.origin["rate"], loaded.warnings):
                loaded.origin["bits"] = bits = _depth(frame.format)
                yield _picture(frame, bits)

    yield load_pictures(loaded, pictures, "frame")


def _main_stream(video: InputContainer, warnings: list[str]) -> av.VideoStream:
    cover = av.stream.Disposition.attached_pic
    streams = [one for one in video.streams.video if not one.disposition & cover]
    if not streams:
        raise InputError("The file holds no video. Check that it is whole, and not sound alone.")
    if streams[1:]:
        warnings.append(f"Of the file's {len(streams)} videos, only the first was read.")
    return streams[0]


def _frames(
    video: InputContainer, stream: av.VideoStream, rate: float, warnings: list[str]
) -> Iterator[av.VideoFrame]:
    count, damaged, reached, slack = 0, 0, 0.0, 0.75 / rate
    declared = _declared_seconds(video, stream)
    for packet in video.demux():  # The length may be that of the sound.
        is_own = packet.stream.index == stream.index
        if packet.is_corrupt:
            damaged += is_own
            continue
        if (time := packet.dts if packet.pts is None else packet.pts) is not None:
            lasts = float((packet.duration or 0) * packet.time_base) or is_own / rate
            reached = max(reached, float(time * packet.time_base) + lasts)
            if packet.stream.type == "audio":  # The header may count its encoder's lead-in.
                slack = max(slack, 3 * lasts)
        for frame in stream.decode(packet) if is_own else ():
            count, damaged = count + 1, damaged + frame.is_corrupt
            yield frame
    if declared - reached > slack:
        warnings.append(
            f"The video is cut short: it ends after {count:,} frames, at {reached:.2f} s, and its "
            f"header says {declared:.2f} s, or about {round(declared * rate):,}. Copy it again."
        )
    elif damaged:
        warnings.append(f"{damaged:,} frames are damaged or cut short. Copy the video again.")


def _declared_seconds(video: InputContainer, stream: av.VideoStream) -> float:
    if video.format.name == "avi" and stream.time_base:  # FFmpeg fits its duration to the bytes.
        return float(stream.frames * stream.time_base)
    return (video.duration or 0) / av.time_base


def _depth(form: av.VideoFormat) -> int:
    # A Bayer pattern's components share the bits of one sample.
    bits = form.bits_per_pixel if form.is_bayer else max(one.bits for one in form.components)
    return next((depth for depth in DEPTHS if depth >= bits), 32)


def _picture(frame: av.VideoFrame, bits: int) -> Picture:
    parts = frame.format.components
    alpha = not frame.format.has_palette and len(parts) in (2, 4)
    depth = "f32" if bits == 32 else str(bits)
    if bits == 8:
        form = "rgba" if alpha else "rgb24"
    elif len(parts) == 1 and not frame.format.is_bayer:
        form = f"gray{depth}le"
    else:
        alpha = alpha and bits != 9  # There is no such form.
        form = f"gbr{'a' * alpha}p{depth}le"
    pixels = np.rot90(frame.to_ndarray(format=form), round(frame.rotation / 90))
    return Picture.with_alpha(pixels) if alpha else Picture(pixels)
