"""Whole chunks of Zarr's `vlen-utf8`, ten times as fast as by a Python object for each label.

A chunk is a count, and then each text after its length. Time stamps all have one length, so they
can be viewed where they lie, as NumPy's fixed-width bytes. `as_text` makes text of any piece.
"""

import numpy as np
import zarr
from numcodecs import VLenUTF8, Zstd
from zarr.codecs import VLenUTF8Codec, ZstdCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import StorePath

from lrcore.engine.blocks import Array

TEXT = np.dtypes.StringDType()
_LENGTH = np.dtype("<u4")


def as_text(values: Array) -> Array:
    if values.dtype.kind == "S" and _bytes_of(values).max(initial=0) > 127:
        values = np.strings.decode(values, errors="replace")
    return values.astype(TEXT, copy=False)


def read_chunk(array: zarr.Array, run: slice) -> Array | None:
    """None, if that is not a sound chunk of this kind. Zarr then reads it, or says why not."""
    if not (place := _place(array, run)):
        return None
    try:
        stored = sync(place.get())
        data = Zstd().decode(stored.to_bytes() if stored else b"")
        count, length = map(int, np.frombuffer(data, _LENGTH, 2))
        if count != array.chunks[0]:
            return None
        if length and len(data) == 4 + count * (4 + length):
            records = np.frombuffer(data, _record(length), offset=4)
            if (records["length"] == length).all() and _are_full(records["text"]):
                return records["text"]
        return np.asarray(VLenUTF8().decode(data))
    except (OSError, RuntimeError, ValueError):
        return None


def write_chunk(array: zarr.Array, box: tuple[slice, ...], values: Array) -> None:
    if not (box and (place := _place(array, box[0]))):
        array[box] = as_text(values)
        return
    if values.dtype.kind == "S" and _are_full(values) and _bytes_of(values).max() < 128:
        records = np.empty(len(values), _record(values.itemsize))
        records["length"], records["text"] = values.itemsize, values
        data = np.array(len(values), _LENGTH).tobytes() + records.tobytes()
    else:
        words = values if values.dtype.kind in "OU" else as_text(values)
        data = VLenUTF8().encode(np.array(list(map(str, words.tolist())), object))
    sync(place.set(default_buffer_prototype().buffer.from_bytes(Zstd().encode(data))))


def _place(array: zarr.Array, run: slice) -> StorePath | None:
    codecs = tuple(map(type, getattr(array.metadata, "codecs", ())))
    if codecs != (VLenUTF8Codec, ZstdCodec) or array.chunks != (run.stop - run.start,):
        return None
    return array.store_path / array.metadata.encode_chunk_key((run.start // array.chunks[0],))


def _record(length: int) -> np.dtype[np.void]:
    return np.dtype([("length", _LENGTH), ("text", f"S{length}")])


def _bytes_of(values: Array) -> Array:
    return values[..., None].view(np.uint8)


def _are_full(values: Array) -> bool:
    """NumPy pads shorter texts with zeros."""
    return bool(_bytes_of(values)[:, -1].all())
