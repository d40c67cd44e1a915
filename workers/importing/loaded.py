"""What a file reader is given, and what it gives back."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lrcore.containers.layout import Coordinate, SampleAxis
from lrcore.engine.blocks import Array, cut
from lrcore.errors import InputError
from workers.errors import Ambiguous
from workers.importing.sizes import refuse_beyond_memory, sides
from workers.storage.decoding import Decoding

SLAB_ENTRIES = 1 << 22
TABLE_OPTIONS = ("separator", "decimal", "encoding", "header", "pivot", "label_columns")
PARTS = ("real", "imag")


class Options(NamedTuple):
    variable: str | list[str] | None = None
    missing_value: float | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    pivot: list[str] | None = None
    label_columns: int | None = None
    sample_axis: SampleAxis = None
    unstored: str | None = None
    features: tuple[
        str, ...
    ] = ()  # Of a basis: a table keeps these columns even if they are empty.

    @property
    def variables(self) -> list[str]:
        given = self.variable
        return [given] if isinstance(given, str) else list(dict.fromkeys(given or ()))

    @property
    def only_variable(self) -> str | None:
        return next(iter(self.variables), None)


@dataclass
class Loaded:
    """An array as a stream of slabs along its first axis, or a sparse `matrix`.

    The rest may fill in as it is read. `origin` is what an export needs to give the form back.
    """

    slabs: Iterable[Array] = ()
    length: int | None = None
    dimensions: tuple[str, ...] | None = None
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)
    matrix: Any = None
    origin: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # A reader that does not know the length calls this with the share of its work that is done.
    tell: Callable[[float], None] = field(default=lambda share: None)


class Described(NamedTuple):
    """An array in a file that has not been read."""

    shape: tuple[int, ...]
    dtype: np.dtype


def sliced(array: Any, read: Callable[[slice], Array] | None = None) -> Iterator[Array]:
    if not array.shape or not array.size:
        yield np.asarray(array)
        return
    refuse_beyond_memory(
        f"A sample of {sides(array.shape[1:])}", array.size // array.shape[0] * array.dtype.itemsize
    )
    step = max(SLAB_ENTRIES * array.shape[0] // array.size, 1)
    yield from (
        np.asarray(read(rows) if read else array[rows]) for rows in cut(array.shape[0], step)
    )


def decoded(slabs: Iterable[Array], decoding: Decoding, options: Options) -> Iterable[Array]:
    """Unpacked, and with NaN for gaps. The user's marker may be a stored value, so it goes too."""
    if decoding.is_plain:
        return slabs
    decoding = decoding._replace(missing_value=options.missing_value)
    return (decoding.apply(np.require(slab, requirements="W")) for slab in slabs)


def bands(slabs: Iterable[Array], rows: int) -> Iterator[Array]:
    """The same data, regrouped in pieces of `rows`."""
    held, count = [], 0
    for slab in slabs:
        held.append(slab)
        count += len(slab)
        if count >= rows:
            joined, count = np.concatenate(held) if held[1:] else slab, count % rows
            yield from (joined[part] for part in cut(len(joined) - count, rows))
            held = [joined[len(joined) - count :]] if count else []
    if count:
        yield np.concatenate(held)


def choose(arrays: Mapping[str, Any], variable: str | None) -> str:
    """The name of the array that is meant. Each needs only a `shape` and a `dtype`."""
    complex_ = [name for name, a in arrays.items() if len(a.shape) > 1 and _is_complex(a.dtype)]
    # Beside complex data, an array of bytes or flags is its mask.
    least = 2 if complex_ else 1
    real = [
        name
        for name, a in arrays.items()
        if len(a.shape) > 1 and a.dtype.kind in "biuf" and a.dtype.itemsize >= least
    ]

    def matrices(names: list[str]) -> list[str]:
        """MATLAB stores every vector and scalar as a matrix."""
        return [name for name in names if sum(side > 1 for side in arrays[name].shape) > 1]

    fitting = matrices(real) or matrices(complex_) or complex_ or real
    if variable in arrays:
        return str(variable)
    if variable is None and len(fitting) == 1:
        return fitting[0]
    fitting += [name for name in matrices(complex_) if name not in fitting]
    if not fitting:
        raise InputError(
            f"No numeric array has two or more dimensions. {_contents(arrays)} Save a matrix, or "
            "give --variable once for each vector that is to be a column."
        )
    cause = f"no {variable!r}" if variable else "several arrays"
    raise Ambiguous(
        f"The file holds {cause}. Set --variable to one of: {', '.join(fitting[:40])}; repeat it "
        f"to decompose several together. {_contents(arrays)}",
        fitting,
    )


def _is_complex(dtype: np.dtype) -> bool:
    return dtype.kind == "c" or dtype.names == PARTS


def joined_parts(values: Array) -> Array:
    """MATLAB and others store a complex number as a record of its two parts."""
    return values["real"] + 1j * values["imag"] if values.dtype.names == PARTS else values


def _contents(arrays: Mapping[str, Any]) -> str:
    listed = [
        f"{name} ({' x '.join(map(str, one.shape)) or 'scalar'}, {_kind(one.dtype)})"
        for name, one in list(arrays.items())[:20]
    ]
    return f"It holds: {', '.join(listed) or 'nothing'}{', ...' * (len(arrays) > 20)}."


def _kind(dtype: np.dtype) -> str:
    return "complex" if _is_complex(dtype) else "text" if dtype.kind in "SUT" else dtype.name


def remarks(origin: Mapping[str, Any], missing_value: float | None) -> tuple[list[str], list[str]]:
    """The notes and the warnings of a conversion."""
    marked = [
        f"The table holds {marker}. If that marks gaps, give --missing-value={marker}."
        for marker in origin.get("markers", ())
        if marker != missing_value
    ]
    return list(origin.get("notes", ())), [*origin.get("warnings", ()), *marked]
