"""A video's input, background and mask, as sheets of frames one above the other."""

import base64
import io
import math
from typing import Any

import numpy as np
from PIL import Image

from lrcore.engine.blocks import Array
from workers.exporting.video import in_8_bits, levels_of
from workers.storage.stored_result import StoredResult, Unavailable

SIDE = 384
BATCH = 25


class Film:
    def __init__(self, result: StoredResult):
        self._result, self._levels = result, levels_of(result, "low_rank")
        height, width, *rest = result.layout.features
        self.stride = math.ceil(max(height, width) / SIDE)
        self._pixels = np.arange(0, height, self.stride)[:, None] * width + np.arange(
            0, width, self.stride
        )
        self._channels = math.prod(rest)
        shown = np.arange(3 if self._channels >= 3 else 1)
        self._columns = self._pixels[..., None] * self._channels + shown

    def describe(self) -> dict[str, Any]:
        height, width = self._pixels.shape
        rate = self._result.origin.get("rate") or 25
        return {
            "width": width,
            "height": height,
            "stride": self.stride,
            "rate": rate,
            "batch": BATCH,
        }

    def locate(self, columns: Array) -> list[dict[str, int]]:
        ys, xs = np.divmod(columns // self._channels, self._result.layout.features[1])
        return [
            {"x": int(x) // self.stride, "y": int(y) // self.stride}
            for y, x in zip(ys, xs, strict=True)
        ]

    def box(self, low: Array, high: Array) -> tuple[tuple[int, int], tuple[int, int]]:
        """The first and the last pixel that is shown, across and down."""
        y, x = ((int(low[k]) // self.stride, int(high[k]) // self.stride) for k in (0, 1))
        return x, y

    def panels(self, rows: Array) -> list[Array]:
        """Input, background and mask, each as frames x height x width x channels of 8 bits."""
        result, columns, (low, high) = self._result, self._columns.ravel(), self._levels
        background = result.read("low_rank", rows, columns)
        try:
            data = result.read("data", rows, columns)
        except Unavailable:
            data = background + (
                result.read("sparse", rows, columns) if result.holds("sparse") else 0
            )
        shape = (len(rows), *self._columns.shape)
        pictures = [in_8_bits(one, low, high).reshape(shape) for one in (data, background)]
        return [*pictures, (255 * self._mask(rows)).astype(np.uint8).reshape(*shape[:3], 1)]

    def _mask(self, rows: Array) -> Array:
        if self._result.holds("foreground"):
            return self._result.read("foreground", rows, self._pixels.ravel())
        try:
            sparse = self._result.read("sparse", rows, self._columns.ravel())
        except Unavailable:
            return np.zeros((len(rows), self._pixels.size), bool)
        return np.asarray(sparse.reshape(len(rows), self._pixels.size, -1).any(axis=2))

    def sheets(self, rows: Array) -> list[str]:
        return [
            _data_url(panel, form)
            for panel, form in zip(self.panels(rows), ("JPEG", "JPEG", "PNG"), strict=True)
        ]


def _data_url(frames: Array, form: str) -> str:
    sheet, file = frames.reshape(-1, *frames.shape[2:]), io.BytesIO()
    Image.fromarray(sheet if sheet.shape[2] == 3 else sheet[..., 0]).save(file, form, quality=88)
    return f"data:image/{form.lower()};base64,{base64.b64encode(file.getvalue()).decode()}"
