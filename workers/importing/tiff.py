"""Reads TIFF by its series, so that ImageJ's and OME's axes keep their meaning."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile, TiffPage, TiffPageSeries

from lrcore.containers.layout import Coordinate
from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from workers.importing.loaded import Described, Loaded, Options, choose
from workers.importing.pictures import Picture, load_pictures, upright
from workers.importing.sizes import refuse_beyond_memory, refuse_cut_short, sides

MOST_ABSENT = 10**6  # tifffile makes room for each page that is described.
_NAMES = {"Z": "z", "C": "channel"}
_ALPHA = {1, 2}  # Among the extra samples.


@contextlib.contextmanager
def read_tiff(path: Path, options: Options) -> Iterator[Loaded]:
    loaded = Loaded()
    with _opened(path, loaded.warnings) as tiff:
        run = _chosen(tiff, options.only_variable)
        axes, numbers = _arrangement(run[0])
        if numbers.ndim > 1:
            yield _hyperstack(loaded, run, axes, numbers)
        else:
            yield load_pictures(loaded, lambda: _pictures(run, loaded.warnings), "page")


def pictures_of(path: Path, warnings: list[str]) -> Iterator[Picture]:
    """Of a file in a folder, where the others that it may name are read in their turn."""
    with _opened(path, []) as tiff:
        yield from _pictures(_chosen(tiff, None), warnings, whole=True)


@contextlib.contextmanager
def _opened(path: Path, warnings: list[str]) -> Iterator[TiffFile]:
    """tifffile only logs what it finds amiss, and goes on with what there is."""
    # The names of other files could lead out of the data root.
    with TiffFile(path, _multifile=False) as tiff:
        if not tiff.pages or _leads_on(tiff):
            raise InputError(
                f"{path.name} is cut short: it ends after {len(tiff.pages)} pages. Copy it again."
            )
        first = tiff.pages.first
        declared = (tiff.imagej_metadata or {}).get("images", 0)
        if first.is_shaped and not tiff.is_ome:
            declared = math.prod((tiff.shaped_metadata or ({},))[0].get("shape", ())) // first.size
        if (planes := _ome_planes(tiff)) > max(MOST_ABSENT, len(tiff.pages)):
            raise InputError(
                f"{path.name} describes {planes:,} images, but has {len(tiff.pages):,} pages. "
                "Save it again, as one file."
            )
        held = sum(one.size for one in tiff.series) // first.size
        if held < declared:
            raise InputError(
                f"{path.name} is cut short: it has {held:,} of {declared:,} images. Copy it again."
            )
        if tiff.is_ome and tiff.series[0].kind != "ome":
            warnings.append(
                "This OME-TIFF is one of several files, or does not fit its own description. "
                "Its pages were read as frames, whatever their axes. Save the image as one file."
            )
        yield tiff


def _ome_planes(tiff: TiffFile) -> int:
    images = re.findall(r"Pixels\s[^>]*", tiff.ome_metadata or "")
    return sum(math.prod(map(int, re.findall(r"Size[ZCT]=.(\d+)", one))) for one in images)


def _leads_on(tiff: TiffFile) -> bool:
    """Whether the last page that could be read links to another."""
    if (place := tiff.pages.next_page_offset) is None or tiff.is_scanimage:  # It has no links.
        return False
    tiff.filehandle.seek(place)
    return tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize)


def _chosen(tiff: TiffFile, wanted: str | None) -> list[TiffPageSeries]:
    """OME's series are separate images. Others are one stack that was written in pieces."""
    found = [one for one in tiff.series if not one.keyframe.is_reduced | one.keyframe.is_mask]
    found = found or tiff.series
    if tiff.series[0].kind != "ome" or not found[1:]:
        if len({one.shape[1:] if _arrangement(one)[1].ndim > 1 else () for one in found}) > 1:
            shapes = ", ".join(sides(one.shape) for one in found[:5])
            raise InputError(f"The file holds stacks of several shapes: {shapes}. Save each alone.")
        return found
    names = [one.name for one in found]
    names = (
        names if all(names) and len({*names}) == len(names) else list(map(str, range(len(names))))
    )
    described = {
        name: Described(one.shape, one.dtype) for name, one in zip(names, found, strict=True)
    }
    return [found[names.index(choose(described, wanted))]]


def _arrangement(series: TiffPageSeries) -> tuple[str, Array]:
    """The axes that the pages run over, time first and channels last; and each place's page."""
    count = series.size // series.keyframe.size
    depth = [1, *itertools.accumulate(series.shape, lambda a, b: a * b)].index(count)
    kept = [k for k in range(depth) if series.shape[k] > 1]
    order = sorted(kept, key=lambda k: (series.axes[k] != "T", series.axes[k] == "C"))
    numbers = np.arange(count).reshape([series.shape[k] for k in kept])
    return "".join(series.axes[k] for k in order), numbers.transpose(list(map(kept.index, order)))


def _page(series: TiffPageSeries, number: int) -> Array:
    first, file = series.keyframe, series.keyframe.parent.filehandle
    refuse_beyond_memory(f"A page of {sides(first.shape)}", first.nbytes)
    if series.dataoffset is not None:  # ImageJ may describe only the first page.
        refuse_cut_short(file.name, series.dataoffset + series.nbytes, file.size)
        file.seek(series.dataoffset + number * first.nbytes)
        return file.read_array(first.parent.byteorder + series.dtype.char, first.size).reshape(
            first.shape
        )
    if (page := series[number]) is None:
        raise InputError(
            f"{file.name} is incomplete: page {number + 1} of {len(series)} was never written. "
            "Save the part that was."
        )
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    refuse_cut_short(file.name, max(ends, default=0), file.size)
    return page.asarray()


def _shown(pixels: Array, page: TiffPage, warnings: list[str]) -> Picture:
    """With its samples last. ImageJ's colour tables are for display, over measured values."""
    if "S" in page.axes:
        pixels = np.moveaxis(pixels, page.axes.index("S"), -1)
    if "Z" not in page.axes:
        pixels = upright(pixels, page.tags.valueof("Orientation", 1))
    blank = None
    if (marker := page.tags.valueof("GDAL_NODATA")) is not None:
        with np.errstate(over="ignore"):
            blank = pixels == float(marker.replace(",", "."))
    if extras := len(page.extrasamples):
        alpha = [k for k, kind in enumerate(page.extrasamples, -extras) if kind in _ALPHA]
        if alpha:
            clear, pixels = pixels[..., alpha[:1]] == 0, np.delete(pixels, alpha, axis=-1)
            blank = clear if blank is None else clear | np.delete(blank, alpha, axis=-1)
    if page.parent.is_imagej:
        return Picture(pixels, blank)
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        pixels = page.colormap.T[pixels.reshape(pixels.shape[:2]).astype(int)]
    elif page.photometric == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind == "u":
        pixels = 2**page.bitspersample - 1 - pixels
        said = "The TIFF stores white as zero, so its levels were inverted."
        warnings += [] if said in warnings else [said]
    return Picture(pixels, blank)


def _pictures(
    run: list[TiffPageSeries], warnings: list[str], whole: bool = False
) -> Iterator[Picture]:
    """The bands or slices of a file's only page are frames, unless it is to be kept `whole`."""
    places = [(one, k) for one in run for k in range(one.size // one.keyframe.size)]
    if run[0].kind == "generic":  # tifffile groups such pages by their compression, among others.
        places.sort(key=lambda place: getattr(place[0][place[1]], "index", 0))
    for series, number in places:
        page = series.keyframe
        pixels, blank = _shown(_page(series, number), page, warnings)
        is_bands = page.photometric == PHOTOMETRIC.MINISBLACK and pixels.ndim == 3
        if "Z" in page.axes or (is_bands and len(places) == 1 and not whole):
            axis = 0 if "Z" in page.axes else 2
            blanks = np.broadcast_to(False if blank is None else blank, pixels.shape)
            yield from map(Picture, np.moveaxis(pixels, axis, 0), np.moveaxis(blanks, axis, 0))
        else:
            yield Picture(pixels, blank)


def _hyperstack(loaded: Loaded, run: list[TiffPageSeries], axes: str, numbers: Array) -> Loaded:
    """A frame holds all the slices and channels of its time."""
    first = run[0].keyframe
    refuse_beyond_memory(f"A frame of {numbers[0].size:,} pages", numbers[0].size * first.nbytes)
    names = ["frame", *(_NAMES.get(axis, f"axis_{k}") for k, axis in enumerate(axes[1:], 1))]
    names += ["depth"] * ("Z" in first.axes) + ["y", "x"]
    shown = _shown(_page(run[0], 0), first, loaded.warnings)
    names += ["colour" if "channel" in names else "channel"] * (
        shown.pixels.ndim > 2 + ("Z" in first.axes)
    )
    order = sorted(range(len(names)), key=lambda k: names[k] == "channel")

    def plane(series: TiffPageSeries, number: int) -> Array:
        pixels, blank = _shown(_page(series, number), series.keyframe, loaded.warnings)
        return pixels if blank is None else np.where(blank, np.float32("nan"), pixels)

    def slabs() -> Iterator[Array]:
        for series in run:
            for pages in _arrangement(series)[1]:
                frame = np.stack([plane(series, int(number)) for number in pages.flat])
                yield frame.reshape(1, *pages.shape, *frame.shape[1:]).transpose(order)

    loaded.slabs, loaded.dimensions = slabs(), tuple(names[k] for k in order)
    loaded.length = sum(len(_arrangement(series)[1]) for series in run)
    loaded.notes.append(f"Read the stack's axes, {run[0].axes}, as {', '.join(loaded.dimensions)}.")
    if "C" in axes[1:] and (channels := _channel_names(run[0])):
        loaded.coordinates["channel"] = Coordinate(("channel",), channels, {})
    return loaded


def _channel_names(series: TiffPageSeries) -> list[str]:
    if series.kind != "ome":
        return []
    tiff = series.keyframe.parent
    images = ElementTree.fromstring(tiff.ome_metadata or "").findall("{*}Image")
    image = images[tiff.series.index(series)]
    names = [channel.get("Name", "") for channel in image.iterfind(".//{*}Channel")]
    return names if all(names) else []
