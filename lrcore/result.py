"""The result of decomposing data in memory, and the answers that it gives in the data's form."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from lrcore.containers import alignment
from lrcore.containers.answers import (
    SCORE,
    Anomalies,
    Dims,
    anomaly_table,
    attrs_for,
    xarray_coordinates,
)
from lrcore.containers.events import Events, checked_score, event_table
from lrcore.containers.frames import with_keep
from lrcore.containers.kept import Keep, Kept, columns_named, kept_of, listed
from lrcore.containers.layout import Coordinate, Layout, labelled_errors
from lrcore.containers.packing import like
from lrcore.containers.unpacking import as_source, check_missing_value, is_dataset, unpack
from lrcore.engine.blocks import Array, tiles
from lrcore.engine.memory_backend import MemoryMatrix, available_threads, serial_blas
from lrcore.engine.numbers import magnitudes
from lrcore.engine.run import Run
from lrcore.engine.sources import Hiding, View, densify
from lrcore.errors import InputError
from lrcore.events.watch import Watch
from lrcore.showing.arrangement import form_of
from lrcore.showing.subject import Subject
from lrcore.solver import complex_data
from lrcore.solver.account import with_account
from lrcore.solver.cleaning import Cleaner
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.decomposition import Subspace as Subspace  # Pickles look for it here.
from lrcore.solver.keeping import with_kept
from lrcore.solver.request import parse_params, whole_number
from lrcore.solver.second_stage import (
    check_min_score,
    plain_normal,
    with_inherited_normal,
    with_sparing,
)
from lrcore.solver.small_parts import FORMAT_VERSION, small_arrays, summarise
from lrcore.solver.splitting import Splitter
from lrcore.solver.watching import Watcher, order_of, with_scores
from lrcore.uses import projection
from lrcore.uses.pca import Pca, pca_of
from lrcore.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Decomposition):
    """The low-rank part as `u * s @ vt`, and how it was found: see `Decomposition`'s attributes.

    It holds no copy of the data, so methods that need the data are given it again.
    """

    _mask: Array | None = None
    _unstored: str | None = None
    _missing_value: float | None = None
    _own_layout: Layout | None = None
    _labels: list[str] | None = None  # All that the first release kept of the layout.

    @classmethod
    def _of(
        cls,
        found: Decomposition,
        layout: Layout,
        mask: Array | None,
        unstored: str | None,
        missing_value: float | None = None,
    ) -> "Result":
        fields: dict[str, Any] = vars(found) | {"shape": layout.shape}
        fields["_missing_value"] = missing_value
        return cls(**fields, _mask=mask, _unstored=unstored, _own_layout=layout)

    def low_rank(self) -> Array:
        """In the input's shape, with the gaps filled."""
        return self._layout.fold(np.asarray(self.u * self.s @ self.vt))

    def sparse(self, data: Any) -> Any:
        """The residual at the outliers; 0 elsewhere, and at gaps. Sparse data gives a COO array."""
        with self._splitting(data) as (splitter, _):
            if splitter.view.stored_entries is None:
                return self._layout.fold(splitter.whole("sparse"))
            found = splitter.anomalies()
        where = tuple(self._layout.positions(found.rows, found.columns))
        return sparse.coo_array((found.value - found.expected, where), shape=self.shape)

    def cleaned(self, data: Any, max_gap: int = 0, min_score: float | None = None) -> Any:
        """The data with its gaps filled and its outliers replaced, in the same kind of container.

        Runs of up to `max_gap` wholly empty samples are filled too; longer ones stay NaN, as does
        a column that was never observed. A column whose sound entries are never negative gets no
        negative fills. A sparse matrix stays sparse, so its gaps stay too. Only outliers
        of at least `min_score` are replaced: `math.inf` fills the gaps and does nothing else.
        """
        return self._answer(data, "cleaned", max_gap, min_score)

    def uncertainty(self, data: Any, min_score: float | None = None) -> Any:
        """The deviation of each fill and replacement, in the same kind of container; 0 where the
        data is kept. The truth is within 1.645 of them nine times in ten."""
        return self._answer(data, "uncertainty", 0, min_score)

    def changes(self, data: Any, max_gap: int = 0, min_score: float | None = None) -> Any:
        """What `cleaned` does to each entry, in the same kind of container: 0 where it is kept,
        1 where it is filled, and 2 where it is replaced."""
        return self._answer(data, "changes", max_gap, min_score)

    def anomalies(self, data: Any, min_score: float | None = None) -> Any:
        """A DataFrame of the entries that `cleaned` replaces, strongest first: each one's labels on
        every axis, then `value`, `expected`, and `score`, their distance in deviations."""
        least = check_min_score(min_score)
        with self._splitting(data) as (splitter, layout):
            return anomaly_table(self._anomalies(splitter).at_least(least).strongest(), layout)

    @cached_property
    def anomaly_score(self) -> Array:
        """How strange each sample is, free of units. Clean data passes 5 less than once in 10,000
        samples, and in a table an event's score is the highest of its samples'."""
        if self._scores is not None:
            return self._scores
        watcher, scores = self._watcher(None), np.empty(len(self.u), np.float32)
        watcher.survey(self._watch_for(watcher), scores, 0)
        return scores

    def events(self, data: Any, min_score: float | None = None) -> Any:
        """A DataFrame with each fault once, strongest first: its `start` and `end` (both inside
        it), `score`, `culprits` (strongest first), `kind` and number of `samples`; and in a grid or
        a video, its start and end on each other axis. `min_score` is 5 unless given."""
        with self._splitting(data) as (splitter, layout):
            return event_table(self._events_in(splitter.view, min_score), layout)

    def plot(self, data: object, min_score: float | None = None) -> "Figure":
        """A Matplotlib figure: each sample's score, and the strongest events against what was
        expected. It needs the `plot` extra."""
        from lrcore.showing.figure import figure_of

        with self._splitting(data) as (splitter, layout):
            view, watcher = splitter.view, self._watcher(splitter.view)
            watch, scores = self._watch_for(watcher), np.empty(len(self.u), np.float32)
            min_score = checked_score(min_score)
            events = watcher.survey(watch, scores, math.prod(view.shape), min_score)

            def read(rows: slice, columns: Array) -> Array:
                values = view.read(rows, columns)
                return magnitudes(values if isinstance(values, np.ndarray) else densify(values))

            def expected(rows: slice, columns: Array) -> Array:
                return magnitudes(watcher.expected(watch, rows, columns))

            form = form_of(layout, self.method)
            subject = Subject(layout, form, watch.ordered, read, expected)
            return figure_of(subject, scores, events, min_score)

    def foreground(self, data: Any) -> Array:
        """`scene` only: true on the objects, in the input's shape but for its channels."""
        if self._objects is None:
            raise InputError(f"`{self.method}` finds no objects. Use method='scene'.")
        with self._splitting(data) as (splitter, _):
            return self._layout.without_channels().fold(splitter.foreground(self._objects))

    def weights(self, data: Any) -> Array:
        """`route` only: each entry's weight, from 0 for an outlier or a gap to 1 for an inlier."""
        if self._weighting is None:
            raise InputError(f"`{self.method}` gives no weights. Use method='route'.")
        with self._splitting(data) as (splitter, _):
            return self._layout.fold(splitter.whole("weights"))

    def to_xarray(self, data: Any) -> Any:
        """The Dataset that a job would have stored."""
        import xarray

        parts = {}
        with self._splitting(data) as (splitter, layout):
            if splitter.view.stored_entries is None:
                names = ["sparse", *(["weights"] if self._weighting else [])]
                parts = {"low_rank": self.low_rank()}
                parts |= {name: self._layout.fold(splitter.whole(name)) for name in names}
                if self._objects:
                    masks = splitter.foreground(self._objects)
                    parts["foreground"] = self._layout.without_channels().fold(masks)
        dims = Dims.of(layout)
        outputs = ["row_score", *(["components"] if layout.features[1:] else [])]
        arrays: dict[str, Any] = small_arrays(self, layout, outputs)
        if self._dense is not None and SCORE not in (*layout.dims, *layout.coordinates):
            arrays[SCORE] = ((dims.sample,), self.anomaly_score)
        for name, values in parts.items():
            own = dims.image if name == "foreground" else dims.full
            arrays[name] = (own, values, attrs_for(name, layout.attrs))
        summary = summarise(self) | {"shape": list(self.shape)}
        about = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "summary": summary,
        }
        attrs = (dict(data.attrs) if is_dataset(data) else {}) | {"lrcore": about}
        return xarray.Dataset(arrays, xarray_coordinates(layout), attrs)

    def pca(self, data: Any = None) -> Pca:
        """`mean`, `components`, `scores` and `explained_variance_ratio` of the low-rank part. Given
        the data, also `total_variance_ratio`: the share that ordinary PCA reports."""
        found = pca_of(self.u * self.s, self.vt, self._layout, self._unseen)
        if data is None:
            return found
        with self._splitting(data) as (splitter, _):
            if splitter.view.entries is not None:
                raise InputError(
                    "The variance of a sparse matrix with gaps is unknown. Give dense data, with "
                    "NaN for gaps, or call `pca()` without it."
                )
            if self._normal and not self._normal.plain and splitter.view.stored_entries is None:
                cleaned = Cleaner(self, self._normal, splitter, self._layout).whole("cleaned", 0)
                return found.of_data(cleaned[rows] for rows in tiles(*cleaned.shape))
            return found.of_data(splitter.cleaned_tiles())

    def scores(self, new_rows: Any, *, mask: Any = None) -> Array:
        """New samples' coordinates along `vt`, fitted to their inliers. Compare with `u * s`."""
        matrix, layout, _, _ = self._new_samples(new_rows, mask, (), self._missing_value)
        with serial_blas(), labelled_errors(layout):
            found = matrix.sum(projection.project_step, self._own_subspace())[0].values
        return np.pad(found, ((0, 0), (0, self.rank - found.shape[1]))).astype(matrix.dtype)

    def project(
        self,
        new_rows: Any,
        *,
        mask: Any = None,
        update: bool = False,
        keep: Keep = (),
        missing_value: float | None = None,
        **params: Any,
    ) -> "Result":
        """Split new samples against this subspace, without a refit.

        The new result has a basis of its own, so its `u` cannot be compared with this one's; use
        `scores` for that. With `update`, the subspace follows the samples batch by batch (see
        `batch_size` and `forget`), and the result's `project` carries on from where it got to.
        This result's kept columns are kept too, and its `missing_value` holds unless one is given.
        """
        checked = parse_params(projection.ProjectParams, "project", {"update": update, **params})
        marker = check_missing_value(
            self._missing_value if missing_value is None else missing_value
        )
        matrix, layout, observed, kept = self._new_samples(new_rows, mask, keep, marker)
        if projection.is_turned(matrix.shape, checked):
            matrix = matrix.transposed()
        found = projection.project(matrix, layout, self._subspace(), checked, Run())
        found = with_kept(found, kept, layout)
        if not sparse.issparse(new_rows):
            moved = checked.update or bool(self._followed and self._inherited is None)
            found = with_inherited_normal(found, self._normal, matrix, layout, moved)
        else:
            found = with_sparing(found, matrix, layout)
        earlier = None
        if found._inherited is not None:
            earlier = self._watch or self._watch_for(self._watcher(None))
        watcher = Watcher.of(found, layout, not sparse.issparse(new_rows), matrix.original())
        found = with_scores(found, watcher, self._ordered, earlier)
        found = with_account(found, matrix, layout)
        return self._of(found, layout, observed, self._unstored, marker)

    def __repr__(self) -> str:
        return (
            f"<lrcore.Result {self.method}: rank {self.rank} of {self.shape}, {self.stop_reason}, "
            f"noise {self.noise_scale:.3g}, {self.outlier_share:.1%} outliers, "
            f"{len(self.warnings)} warnings>"
        )

    def _repr_html_(self) -> str:
        from lrcore.showing.notebook import html_of

        scores = None
        with contextlib.suppress(InputError):  # An earlier release's result has none.
            scores = self.anomaly_score
        hint = "Next: result.events(data), result.plot(data), result.cleaned(data)"
        return html_of(summarise(self) | {"shape": self.shape}, hint, scores)

    def _events(self, data: Any, min_score: float | None = None) -> Events:
        with self._splitting(data) as (splitter, _):
            return self._events_in(splitter.view, min_score)

    def _events_in(self, view: View, min_score: float | None) -> Events:
        least, watcher = checked_score(min_score), self._watcher(view)
        return watcher.survey(self._watch_for(watcher), None, math.prod(view.shape), least)

    def _watcher(self, view: View | None) -> Watcher:
        if view:
            matrix = MemoryMatrix(view, available_threads())
            return Watcher.of(self, self._layout, view.stored_entries is None, matrix)
        watcher = Watcher.of(self, self._layout, self._dense is not False, None)
        if watcher.needs_data:
            raise InputError(
                "This result is from an earlier release, and has no `anomaly_score`. Decompose the "
                "data again; or call `events(data)`, which needs no new fit."
            )
        return watcher

    def _watch_for(self, watcher: Watcher) -> Watch:
        asked = bool(self._objects) or self._ordered
        return self._watch or watcher.learn(order_of(self._layout, asked, None))

    @property
    def _layout(self) -> Layout:
        if self._own_layout or not self._labels:
            return self._own_layout or Layout(self.shape)
        names = Layout(self.shape).dims
        labels = {names[-1]: Coordinate(names[-1:], self._labels, {})}
        return Layout(self.shape, names=names, coordinates=labels)

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self._layout.features

    def _answer(self, data: Any, part: str, max_gap: int, min_score: float | None) -> Any:
        least = check_min_score(min_score)
        max_gap, normal, layout = whole_number("max_gap", max_gap, 0), self._normal, self._layout
        complex_data.check_options(self.u.dtype, {"max_gap": max_gap, part: part == "uncertainty"})
        with self._splitting(data) as (splitter, _):
            if splitter.view.stored_entries is not None:
                return self._sparse_answer(data, splitter, part, max_gap, least)
            if max_gap and not normal:
                raise InputError(
                    "This result cannot fill empty samples: it is of a scene or a sparse matrix, "
                    "or from an earlier release. Decompose the dense data again, with video=False."
                )
            if part == "uncertainty" and not normal:
                normal = plain_normal(self, MemoryMatrix(splitter.view), layout)
            if normal and (max_gap or part == "uncertainty" or not normal.plain):
                values = Cleaner(self, normal, splitter, layout).whole(part, max_gap, least)
            else:
                values = splitter.whole(part, least)
            if kept := list(self.kept):
                values[:, kept] = self._as_given(data) if part == "cleaned" else 0
            return like(data, layout.fold(values), layout, self.kept * (part == "cleaned"))

    def _anomalies(self, splitter: Splitter) -> Anomalies:
        if self._normal and not self._normal.plain and splitter.view.entries is None:
            return Cleaner(self, self._normal, splitter, self._layout).anomalies()
        return splitter.anomalies()

    def _as_given(self, data: Any) -> Array:
        """The kept columns, whatever the mask and `missing_value` say of them."""
        values, layout = self._unpacked(data)
        return as_source(values, layout).read(slice(None), np.array(self.kept))

    def _unpacked(self, data: Any) -> tuple[Any, Layout]:
        own = self._layout
        values, layout = (
            unpack(*alignment.as_samples(data, own)) if is_dataset(data) else unpack(data)
        )
        alignment.check_same(layout, own)
        return values, replace(layout, sample_axes=own.sample_axes)

    def _sparse_answer(
        self, data: Any, splitter: Splitter, part: str, max_gap: int, min_score: float
    ) -> Any:
        if max_gap or part == "uncertainty":
            raise InputError(
                f"`{'max_gap' if max_gap else part}` needs dense data, with NaN for gaps: "
                "a sparse matrix keeps its gaps."
            )
        entries = splitter.cleaned_entries if part == "cleaned" else splitter.changed_entries
        rows, columns, values = entries(self._anomalies(splitter).at_least(min_score))
        where = tuple(self._layout.positions(rows, columns))
        return type(data)(sparse.coo_array((values, where), shape=self.shape))

    @contextlib.contextmanager
    def _splitting(self, data: Any) -> Iterator[tuple[Splitter, Layout]]:
        """With the data's own labels, or else those that were decomposed."""
        values, layout = self._unpacked(data)
        with labelled_errors(layout):
            source = as_source(values, layout, self._mask, self._unstored, self._missing_value)
            view = View(Hiding.of(source, self.kept))
            yield Splitter(self, view), layout if layout.names else self._layout

    def _new_samples(
        self, data: Any, mask: Any, keep: Keep, missing_value: float | None
    ) -> tuple[MemoryMatrix, Layout, Array | None, Kept]:
        if keep := listed(keep):
            data, keep, _ = with_keep(data, keep)
        data, sample_axis = alignment.as_samples(data, self._layout)
        values, layout = unpack(data, sample_axis)
        alignment.check_features(layout, self._layout)
        mask = None if mask is None else alignment.as_samples(mask, self._layout)[0]
        observed = alignment.observed_of(mask, data, layout, sample_axis)
        with labelled_errors(layout):
            source = as_source(values, layout, observed, self._unstored, missing_value)
        projection.check(source.entries)
        complex_data.check_basis(source.dtype, self.vt.dtype)
        kept = kept_of(source, layout, columns_named(keep, layout), self.kept)
        view = View(Hiding.of(source, kept.columns))
        return MemoryMatrix(view, available_threads()), layout, observed, kept
