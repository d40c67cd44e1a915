"""Images and video: their depth, axes, gaps and length."""

from pathlib import Path

import av
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from lrcore import InputError
from tests.workers.importing.reading import cut_short, read
from tests.workers.jobs.running import run_here
from workers.exporting.export import export


def pixels(*shape, bits=8):
    return np.random.default_rng(0).integers(0, 2**bits, shape, np.min_scalar_type(2**bits - 1))


def save_video(name, frames, codec, stored, given, sound=0):
    with av.open(name, "w") as file:
        height, width = frames.shape[1:3]
        stream = file.add_stream(codec, rate=25, width=width, height=height, pix_fmt=stored)
        audio = sound and file.add_stream("aac", rate=8000, layout="mono")
        for frame in [*(av.VideoFrame.from_ndarray(one, given) for one in frames), None]:
            file.mux(stream.encode(frame))
        if audio:
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 8000 * sound), "f4"), "fltp", "mono")
            silence.sample_rate, silence.pts = 8000, 0
            file.mux(audio.encode(silence) + audio.encode(None))
    return name


def save_pages(name, frames, **options):
    first, *others = (
        one if isinstance(one, Image.Image) else Image.fromarray(one) for one in frames
    )
    first.save(name, save_all=True, append_images=others, **options)
    return name


def is_refused_or_warned(name, words):
    try:
        return words in read(name).warnings
    except InputError as error:
        return words in str(error) or "whole" in str(error)


TIFFS = {
    "one page for all": {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}},
    "imagej": {"imagej": True, "byteorder": ">"},
    "ome": {"ome": True, "metadata": {"axes": "TYX"}},
    "lzw": {"compression": "lzw", "predictor": True},
    "tiles": {"compression": "zstd", "tile": (16, 16), "bigtiff": True},
    "plain": {"metadata": None},
}


@pytest.mark.parametrize("form", TIFFS)
def test_a_tiff_stack_is_read_whole_or_not_at_all(form):
    frames = pixels(20, 18, 22, bits=16)
    tifffile.imwrite("in.tif", frames, **TIFFS[form])
    found = read("in.tif")
    np.testing.assert_array_equal(found.values, frames)
    assert not found.warnings
    whole = Path("in.tif").read_bytes()
    for share in (0.01, 0.3, 0.5, 0.7):
        Path("in.tif").write_bytes(whole[: int(share * len(whole))])
        assert is_refused_or_warned("in.tif", "cut short")


@pytest.mark.parametrize("metadata", [{}, None])
def test_pages_that_were_appended_and_a_thumbnail(metadata):
    frames = pixels(6, 8, 10)
    with tifffile.TiffWriter("in.tif") as file:
        for frame, compression in zip(frames, [None, "lzw"] * 3, strict=True):
            file.write(frame, compression=compression, metadata=metadata)
        file.write(frames[0, ::2, ::2], subfiletype=1, metadata=metadata)
    np.testing.assert_array_equal(read("in.tif").values, frames)


@pytest.mark.parametrize(
    ("kind", "axes"),
    [
        ("imagej", "TZYX"),
        ("imagej", "TCYX"),
        ("imagej", "TZCYX"),
        ("ome", "CZTYX"),
        ("ome", "ZTYX"),
    ],
)
def test_a_hyperstack_has_a_frame_for_each_time(kind, axes):
    sizes = {"T": 7, "Z": 3, "C": 2, "Y": 8, "X": 10}
    stack = pixels(*map(sizes.get, axes))
    tifffile.imwrite(
        "in.tif", stack, metadata={"axes": axes}, photometric="minisblack", **{kind: True}
    )
    order = [axes.index(axis) for axis in "TZYXC" if axis in axes]
    np.testing.assert_array_equal(read("in.tif").values, stack.transpose(order))


def test_the_images_and_channels_of_an_ome_file():
    stack = pixels(5, 2, 8, 10)
    with tifffile.TiffWriter("in.ome.tif") as file:
        for name, values in (("left", stack), ("right", stack // 2)):
            channels = {"Name": ["DAPI", "GFP"]}
            file.write(values, metadata={"axes": "TCYX", "Name": name, "Channel": channels})
    with pytest.raises(InputError, match="one of: left, right"):
        read("in.ome.tif")
    found = read("in.ome.tif", variable="right")
    np.testing.assert_array_equal(found.values, np.moveaxis(stack // 2, 1, 3))
    assert found.labels(3) == {"channel": ["DAPI", "GFP"]}


@pytest.mark.parametrize(
    ("times", "words"), [(9, "page 11 of 18"), (10**9, "2,000,000,000 images")]
)
def test_an_ome_file_that_lacks_planes(times, words):
    tifffile.imwrite("in.ome.tif", pixels(5, 2, 8, 10), metadata={"axes": "TCYX"})
    text = tifffile.tiffcomment("in.ome.tif").replace('SizeT="5"', f'SizeT="{times}"')
    tifffile.tiffcomment("in.ome.tif", text)
    with pytest.raises(InputError, match=words):
        read("in.ome.tif")


def test_what_a_tiffs_levels_mean():
    frames, table = pixels(6, 8, 10), pixels(3, 256, bits=16)
    tifffile.imwrite("a.tif", frames, colormap=table)
    np.testing.assert_array_equal(read("a.tif").values, table.T[frames])
    tifffile.imwrite("b.tif", frames, colormap=table, imagej=True)
    np.testing.assert_array_equal(read("b.tif").values, frames)
    tifffile.imwrite("c.tif", frames, photometric="miniswhite")
    np.testing.assert_array_equal(read("c.tif").values, 255 - frames)
    bands = np.where(frames < 30, -9999, frames.astype("i2"))
    layout = {"photometric": "minisblack", "planarconfig": "separate"}
    tifffile.imwrite("d.tif", bands, extratags=[(42113, "s", 0, "-9999")], **layout)
    np.testing.assert_array_equal(read("d.tif").values, np.where(frames < 30, np.nan, frames))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_upright(orientation):
    image = Image.fromarray(frame := pixels(8, 10))
    image.getexif()[274] = orientation
    tifffile.imwrite("in.tif", frame, extratags=[(274, "H", 1, orientation)])
    np.testing.assert_array_equal(read("in.tif").values[0], ImageOps.exif_transpose(image))


@pytest.mark.parametrize("suffix", ["png", "ppm", "tif"])
@pytest.mark.parametrize("colours", [(), (3,)])
def test_sixteen_bits_in_a_folder(suffix, colours):
    frames = pixels(4, 8, 10, *colours, bits=16)
    Path("in").mkdir()
    for number, frame in enumerate(frames):
        netpbm = b"P%d\n# deep\n10 8\n65535\n" % (5 + len(colours)) + frame.astype(">u2").tobytes()
        path = Path(f"in/{number}.{suffix}")
        if suffix == "tif":
            tifffile.imwrite(path, frame)
        else:
            path.write_bytes(netpbm if suffix == "ppm" else imagecodecs.png_encode(frame))
    np.testing.assert_array_equal(read("in").values, frames)
    cut_short(Path(f"in/2.{suffix}"), 0.6)
    with pytest.raises(InputError, match=f"2.{suffix}"):
        read("in")


@pytest.mark.parametrize("name", ["in.png", "in.webp", "in.tif", "in.mkv"])
def test_transparent_pixels_are_gaps(name):
    frames = pixels(5, 8, 10, 4)
    frames[..., 3] = np.where(frames[..., 3] < 40, 0, 255)
    if name == "in.mkv":
        save_video(name, frames, "ffv1", "bgra", "rgba")
    else:
        save_pages(name, frames, lossless=True)
    found = read(name)
    np.testing.assert_array_equal(found.values, np.where(frames[..., 3:], frames[..., :3], np.nan))
    assert "transparent" in found.warnings


@pytest.mark.parametrize("name", ["in.gif", "in.png", "in.webp"])
def test_an_animation_with_a_palette(name):
    places, table = pixels(12, 16, 16, bits=4), pixels(16, 3)
    images = [Image.fromarray(frame) for frame in places]
    for image in images:
        image.putpalette(table.tobytes())
    np.testing.assert_array_equal(
        read(save_pages(name, images, lossless=True)).values, table[places]
    )
    whole = Path(name).read_bytes()
    for length in range(len(whole) // 2, len(whole) - 40, 37):
        Path(name).write_bytes(whole[:length])
        assert is_refused_or_warned(name, "cut short")


@pytest.mark.parametrize("bits", [10, 12, 16])
@pytest.mark.parametrize("form", ["gray", "gbrp"])
def test_deep_video_in_and_out(bits, form):
    still = pixels(16, 18, *[3] * (form == "gbrp"), bits=bits)
    frames, form = np.stack([still] * 12), f"{form}{bits}le"
    np.testing.assert_array_equal(
        read(save_video("in.mkv", frames, "ffv1", form, form)).values, frames
    )
    result = run_here("in.mkv", "out.zarr")
    for name in ("out.mkv", "out.avi", "out.mp4"):
        export(result, name)
    np.testing.assert_array_equal(read("out.mkv").values, frames)
    np.testing.assert_array_equal(read("out.avi").values, frames)
    assert read("out.mp4").values.mean() / 1023 == pytest.approx(frames.mean() / 2**bits, abs=0.02)


def test_a_playlist_leads_nowhere():
    save_video("other.mkv", pixels(5, 32, 32), "ffv1", "gray", "gray")
    Path("in.avi").write_text("ffconcat version 1.0\nfile other.mkv\n")
    with pytest.raises(InputError, match="cannot be read"):
        read("in.avi")


def test_sixteen_bit_pixels_keep_their_levels_in_lossless_video(store):
    frames = np.stack([pixels(16, 18, bits=13)] * 12)
    export(run_here(store(frames), "out.zarr"), "out.mkv")
    np.testing.assert_array_equal(read("out.mkv").values, frames)


VIDEOS = {
    "a.mkv": "ffv1",
    "b.mkv": "libx264",
    "a.avi": "mpeg4",
    "b.avi": "libx264",
    "a.mp4": "libx264",
    "a.mov": "mpeg4",
    "a.webm": "libvpx",
    "a.wmv": "wmv2",
    "a.mpg": "mpeg2video",
}


@pytest.mark.parametrize("name", VIDEOS)
def test_a_video_is_held_to_its_header(name):
    found = read(save_video(name, pixels(60, 32, 32), VIDEOS[name], "yuv420p", "gray"))
    assert len(found.values) == 60 and not found.warnings
    cut_short(Path(name), 0.6)
    assert name == "a.mpg" or is_refused_or_warned(name, "cut short")  # It has no such header.


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4"])
def test_sound_may_outlast_the_picture(name):
    save_video(name, pixels(25, 32, 32), "libx264", "yuv420p", "gray", sound=3)
    assert not read(name).warnings
