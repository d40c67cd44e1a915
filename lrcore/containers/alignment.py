"""Numbers are matched by position, so data whose labels say otherwise is aligned or refused."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lrcore.containers.frames import is_frame, numeric_columns
from lrcore.containers.layout import Layout, SampleAxis, label_text
from lrcore.containers.unpacking import as_mask, is_data_array, is_dataset, unpack
from lrcore.engine.blocks import Array, cut
from lrcore.errors import InputError

COMPARED = 1 << 16  # Labels at a time, since long ones are not in memory.
_REORDER = "Put the row and column labels in the same order, as `reindex` and `transpose` do."


def check_features(new: Layout, earlier: Layout) -> None:
    """For new samples. A flat sample may stand for one of any shape."""
    if new.unfolded[1] != earlier.unfolded[1]:
        raise InputError(
            f"Each new sample has {new.unfolded[1]} values, but the subspace is one of "
            f"{earlier.unfolded[1]}. Give samples like those that were decomposed, one to a row."
        )
    shaped = min(len(new.features), len(earlier.features)) > 1
    if new.features == earlier.features:
        cause = _difference(new, new.feature_axes, earlier, earlier.feature_axes)
    else:
        cause = "shape" if shaped else None
    if cause:
        raise InputError(
            f"The new samples differ in their {cause} from those that were decomposed. "
            f"Give the same features. {_REORDER}"
        )


def check_same(new: Layout, earlier: Layout) -> None:
    """For what should be the very data that was decomposed."""
    if new.shape != earlier.shape:
        raise InputError(
            f"The data has shape {new.shape}, but this result is for {earlier.shape}. "
            "Give the data that was decomposed, or use `project` for new samples."
        )
    axes = range(len(new.shape))
    if cause := _difference(new, axes, earlier, axes, renumbering=True):
        raise InputError(
            f"The data differs in its {cause} from what was decomposed. {_REORDER} "
            "For new samples, use `project`."
        )


def check_mask(mask: Layout, data: Layout) -> None:
    axes = range(len(data.shape))
    if mask.shape == data.shape and (cause := _difference(mask, axes, data, axes, True)):
        raise InputError(f"The mask differs in its {cause} from the data. {_REORDER}")


def observed_of(mask: Any, data: Any, layout: Layout, sample_axis: SampleAxis) -> Array | None:
    if mask is None:
        return None
    if is_data_array(mask) and is_data_array(data) and set(mask.dims) == set(data.dims):
        mask = mask.transpose(*data.dims)
    if is_frame(mask) and hasattr(data, "iloc") and mask.shape == data.shape != layout.shape:
        return as_mask(np.asarray(mask)[:, numeric_columns(data)], layout.shape)
    if is_frame(mask) or is_dataset(mask) or (is_data_array(mask) and mask.ndim > 1):
        mask, own = unpack(mask, sample_axis if is_dataset(mask) else None)
        check_mask(own, layout)
    return as_mask(mask, layout.shape)


def as_samples(data: Any, earlier: Layout) -> tuple[Any, SampleAxis]:
    """New samples, of which a lone one gains an axis; and which of their axes are the samples."""
    if is_frame(data):
        return data, earlier.sample_axes if len(earlier.shape) == 2 else None
    if hasattr(data, "to_frame") and np.ndim(data) == 1:
        return data.to_frame().T, None
    features = {earlier.dims[axis] for axis in earlier.feature_axes}
    if is_dataset(data):
        samples = [earlier.dims[axis] for axis in earlier.sample_axes]
        lacking = [dim for dim in samples if dim not in data.dims]
        order = [one.name for one in earlier.variables if one.name in data]
        return (data[order] if order else data).expand_dims(lacking), samples
    if is_data_array(data) and (data.ndim == 1 or (earlier.names and features <= set(data.dims))):
        others = [dim for dim in data.dims if dim not in features] if data.ndim > 1 else []
        return (data, others) if others else (data.expand_dims("new_sample"), None)
    if np.ndim(data) == 1:
        return np.asanyarray(data)[None], None
    return data, earlier.sample_axes if np.ndim(data) == len(earlier.shape) else None


def _difference(
    new: Layout,
    new_axes: Sequence[int],
    old: Layout,
    old_axes: Sequence[int],
    renumbering: bool = False,
) -> str | None:
    """With `renumbering`, an axis that merely counts from 0 may stand for any other labels."""
    if not (new.names and old.names):
        return None
    new_dims, old_dims = [new.dims[k] for k in new_axes], [old.dims[k] for k in old_axes]
    if any(dim in old_dims and dim != at for dim, at in zip(new_dims, old_dims, strict=True)):
        return "order of axes"
    unlabelled = set()
    for dim, new_axis, old_axis in zip(new_dims, new_axes, old_axes, strict=True):
        ours, theirs = new.labels(new_axis).values(), old.labels(old_axis).values()
        if not (ours and theirs):
            unlabelled.add(dim)
        elif len(ours) != len(theirs):
            if not (renumbering and any(map(_counts, [*ours, *theirs]))):
                return f"`{dim}` labels"
        elif not all(_agree(a, b, renumbering) for a, b in zip(ours, theirs, strict=True)):
            return f"`{dim}` labels"
    for name, one in new.coordinates.items():  # Such as the latitudes of a curved grid.
        other = old.coordinates.get(name)
        placed = unlabelled & set(one.dims) and set(one.dims) <= set(new_dims)
        if placed and other and other.dims == one.dims and not _agree(one.values, other.values):
            return f"`{name}` coordinate"
    return None


def _runs(labels: Any) -> Iterator[slice]:
    shape = np.shape(labels)
    return cut(shape[0], max(COMPARED // max(math.prod(shape[1:]), 1), 1))


def _counts(labels: Any) -> bool:
    return all(np.array_equal(labels[run], np.arange(run.start, run.stop)) for run in _runs(labels))


def _is_shuffled_count(labels: Any) -> bool:
    seen = np.zeros(-(-len(labels) // 8), np.uint8)  # A bit for each.
    for run in _runs(labels):
        own = np.asarray(labels[run])
        if own.dtype.kind not in "iu" or own.min() < 0 or own.max() >= len(labels):
            return False
        np.bitwise_or.at(seen, own // 8, (1 << own % 8).astype(np.uint8))
    return int(np.bitwise_count(seen).sum()) == len(labels)


def _agree(ours: Any, theirs: Any, renumbering: bool = False) -> bool:
    if np.shape(ours) != np.shape(theirs):
        return False
    if renumbering and (counting := _counts(ours)) != _counts(theirs):
        return not _is_shuffled_count(theirs if counting else ours)
    return all(_are_same(ours[run], theirs[run]) for run in _runs(ours))


def _are_same(ours: Any, theirs: Any) -> bool:
    a, b = np.ravel(np.asarray(ours)), np.ravel(np.asarray(theirs))
    if a.dtype.kind == b.dtype.kind == "T":
        return np.array_equal(a, b)
    if a.dtype.kind == b.dtype.kind == "f":  # One may have been stored in fewer digits.
        return bool(np.allclose(a, b, 2e-7 if a.dtype != b.dtype else 1e-12, 0, equal_nan=True))
    if a.dtype.kind == b.dtype.kind and a.dtype.kind in "iumM":
        return np.array_equal(a, b, equal_nan=True)
    forms = (
        lambda labels: list(map(label_text, np.ravel(labels))),
        lambda labels: list(map(str, labels)),
    )
    return any(form(ours) == form(theirs) for form in forms)
