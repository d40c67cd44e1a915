"""Writes a result group that xarray opens. Full-size arrays are filled by the workers."""

import math
from typing import Any

import zarr

from lrcore.engine.blocks import Array, Matrix
from lrcore.errors import InputError
from lrcore.solver.decomposition import Decomposition
from workers.output.tiles import image_axes, output_windows, tiling
from workers.storage.opening import dimension_names
from workers.storage.results import ATTRIBUTE, FULL_SIZE
from workers.storage.small_arrays import FAST, add_array, portable
from workers.storage.workspace import Attempt
from workers.storage.zarr_sources import Input

LARGEST_COORDINATE = 1 << 24
OWN_NAMES = {
    "u", "s", "vt", "row_score", "feature_noise", "labels", "boxes", "misfit", "followed_vt",
    "component", "followed_component", "box_field", "preview", *FULL_SIZE,
}  # fmt: skip


class Writer:
    def __init__(self, source: Input, outputs: tuple[str, ...], attempt: Attempt):
        attempt.check()
        self.source, self._outputs, self._attempt = source, outputs, attempt
        self.group = zarr.create_group(attempt.staging, zarr_format=3, overwrite=True)
        grid, given = source.grid, source.dimensions
        defaults = grid.stored("sample", tuple(f"feature_{k}" for k in range(len(grid.features))))
        defaults = grid.stored("sample", ("feature",)) if len(given) == 2 else defaults
        usable = all(given) and len(set(given)) == len(given) and not OWN_NAMES & set(given)
        self.dimensions: tuple[str, ...] = tuple(map(str, given if usable else defaults))
        self.sample = self.dimensions[grid.axis]
        self.feature = self.dimensions[1 - grid.axis] if len(given) == 2 else "flat_feature"

    def add(self, name: str, values: Array, *dimensions: str) -> None:
        add_array(self.group, name, values, dimensions)

    def add_factors(self, result: Decomposition) -> dict[str, Any]:
        """Returns what the attribute must hold besides, for later projections."""
        self.add("u", result.u, self.sample, "component")
        self.add("s", result.s, "component")
        self.add("vt", result.vt, "component", self.feature)
        if "row_score" in self._outputs:
            self.add("row_score", result.row_score, self.sample)
        subspace = result._subspace()
        self.add("feature_noise", subspace.feature_noise, self.feature)
        if result._followed:
            self.add("followed_vt", subspace.basis.T, "followed_component", self.feature)
        return {
            "basis": "followed_vt" if result._followed else "vt",
            "sample_shape": list(result.shape[1:]),
            "sizes": subspace.sizes.tolist(),
            "deviation": float(subspace.deviation),
            "weight": float(subspace.weight),
        }

    def add_full_size(self, matrix: Matrix, result: Decomposition, tile_bytes: int) -> None:
        names = [name for name in self._outputs if name in FULL_SIZE]
        names = [name for name in names if name != "foreground" or result._objects]
        if not names:
            return
        entries = min(
            tile_bytes // matrix.dtype.itemsize, math.prod(matrix.shape) // matrix.threads
        )
        whole_samples = bool(result._weighting and result._weighting.median_filter > 1)
        tiles = tiling(self.source.grid, max(entries, 1), whole_samples or bool(result._objects))
        for name in names:
            masks = name == "foreground"
            grid, kept = (
                tiles.grid,
                image_axes(tiles.grid) if masks else range(len(self.dimensions)),
            )
            self.group.create_array(
                name, shape=[grid.shape[k] for k in kept],
                chunks=tuple(grid.chunks[k] for k in kept),
                dtype=bool if masks else matrix.dtype, fill_value=0, compressors=FAST,
                dimension_names=[self.dimensions[k] for k in kept],
            )  # fmt: skip
        matrix.map(output_windows(self._attempt, tiles, result, names))

    def add_coordinates(self) -> list[str]:
        """Copy the input's coordinates. Returns the names of those that are not dimensions."""
        stored = self.source.stored
        parent = stored.coordinates()
        if self.source.entries is not None:
            return []
        sizes = dict(zip(self.dimensions, self.source.grid.shape, strict=True))
        listed = str(stored.open().attrs.get("coordinates", "")).split()
        copied = []
        for name in dict.fromkeys([*self.dimensions, *listed]):
            if name in OWN_NAMES or "/" in name or name.startswith("."):
                continue
            try:
                array = parent.open(name)
            except InputError:
                continue
            names = dimension_names(array) if isinstance(array, zarr.Array) else (None,)
            wanted = tuple(sizes.get(str(n)) for n in names)
            fits = wanted and wanted == getattr(array, "shape", None)
            if fits and max(array.size, math.prod(array.chunks)) <= LARGEST_COORDINATE:
                values = parent.read(array, tuple(slice(0, side) for side in array.shape))
                add_array(self.group, name, values, tuple(map(str, names)), portable(array.attrs))
                copied.append(name)
        return [name for name in copied if name not in self.dimensions]

    def finish(self, description: dict[str, Any]) -> None:
        extra = " ".join(self.add_coordinates())
        self.group.update_attributes(
            {ATTRIBUTE: description} | ({"coordinates": extra} if extra else {})
        )
        zarr.consolidate_metadata(self._attempt.staging)
