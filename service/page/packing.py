"""Numbers as the page is sent them."""

import base64
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

Json = dict[str, Any]


def packed(values: ArrayLike, dtype: DTypeLike = np.float32) -> Json:
    with np.errstate(over="ignore"):
        flat = np.ascontiguousarray(values, np.dtype(dtype).newbyteorder("<"))
    return {"bytes": base64.b64encode(flat.data).decode(), "size": flat.itemsize}
