"""The data behind each view of a result. Every one is read by slices, and is of a bounded size."""

from functools import cached_property
from typing import Any

import numpy as np

from lrcore.containers.answers import Anomalies, anomaly_table, in_parts
from lrcore.containers.layout import label_text
from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from lrcore.showing.arrangement import Plane, axis_title, form_of, labels_at
from lrcore.showing.subject import peaks_of
from lrcore.showing.words import column_names
from service.page.aspect import Aspect, aspect_of
from service.page.cleaning import Cleaning, parts_of
from service.page.components import Components, Variance, is_mixed
from service.page.events import EventViews
from service.page.frames import BATCH, Film
from service.page.heat import heat_of
from service.page.packing import Json, packed, time_axis
from workers.exporting.export import FOR_COMPLEX
from workers.exporting.part import LISTS
from workers.importing.formats import suffix_of
from workers.storage.stored_result import StoredResult, Unavailable

PHASE = "phase:"  # Before the name of any view of a complex result.
PAGE = 50  # Anomalies.
POINTS = 3000  # Of a series that is reduced.
SERIES_ENTRIES = 1 << 26  # That are decoded for one column's plot, about.
LONGEST_SERIES = 20_000
NAMED_COLUMNS = 2000
COMPONENTS = 12


def form_of_stored(result: StoredResult) -> str:
    if result.summary["kind"] == "track":
        return "boxes"
    form = form_of(result.layout, result.summary["method"])
    return "grid" if form == "video" and result.is_complex else form


def formats_for(result: StoredResult, part: str) -> list[str]:
    """The one most like the input comes first."""
    table, form = result.origin.get("table", {}), form_of_stored(result)
    own = "xlsx" if "sheet" in table else "parquet" if "types" in table else "csv"
    tables = list(dict.fromkeys([own, "csv", "parquet", "xlsx"]))
    if part in LISTS:
        return tables
    if result.is_complex:
        return list(FOR_COMPLEX)
    by_form = {
        "video": ["mp4", "mkv", "tif", "npy", "nc"],
        "grid": ["nc", "npy", "tif", "parquet", "csv"],
    }
    others = by_form.get(
        form, [*tables, "npy", "nc"] if len(result.layout.shape) == 2 else by_form["grid"]
    )
    given = suffix_of(result.origin.get("file", {}).get("location", ""))
    is_offered = part == "cleaned" and given in ("h5ad", "xlsm", "tsv", "csv.gz", "tsv.gz")
    return [given, *others] if is_offered else others


class Views:
    def __init__(self, result: StoredResult, phase: bool = False):
        self._stored, self._phase, self.result = result, phase, Aspect.of(result, phase)
        self.layout, self.form = result.layout, form_of_stored(result)
        self.height, self.width = self.layout.unfolded
        self.plane = (
            Plane.of(self.layout, self.layout.feature_axes) if self.form == "grid" else None
        )

    def get(self, view: str, at: int = 0, within: int = 0) -> Json:
        if view.startswith(PHASE) and self.result.is_complex and not self._phase:
            return self.phases.get(view.removeprefix(PHASE), at, within)
        if view == "overview":
            return self.overview
        if view == "anomalies":
            return self.anomalies(at)
        if view in ("events", "event") and self.form != "boxes":
            return self._events.page(at) if view == "events" else self._events.one(at)
        if view == "score" and self.form != "boxes":
            return self._score
        if view == "heat" and self.form == "table":
            return self._heat
        if view == "shares" and self.form in ("table", "grid"):
            return self._shares
        layers = self.plane.layers if self.plane else 0
        count, inner, draw = {
            "series": (self.width, self.height, self.series),
            "map": (self.height, layers, self.map),
            "cleaned": (self.height, layers, self.cleaned),
            "component": (COMPONENTS, layers or 1 + self._may_scale, self.component),
            "frames": (self.height, self.form == "video", self.frames),
        }.get(view, (0, 0, self.map))
        if at >= count or within >= inner:
            raise _no_such(view)
        return draw(at, within)

    @cached_property
    def phases(self) -> "Views":
        return Views(self._stored, phase=True)

    @cached_property
    def overview(self) -> Json:
        result, layout = self.result, self.layout
        found = {
            "form": self.form,
            "summary": result.summary,
            "request": result.described["request"],
            "rows": {"count": self.height, "title": axis_title(layout, layout.sample_axes, "row")},
        }
        if self.form == "boxes":
            return found | {"boxes": _track(result)}
        named = np.arange(min(self.width, NAMED_COLUMNS) if self.form == "table" else 0)
        changed = (result.summary.get("changed") or {}).get("columns", ())
        parts = [
            "cleaned",
            "events",
            "anomaly_score",
            "anomalies",
            *(["foreground"] if result.holds("foreground") else []),
            "low_rank",
            *(["uncertainty"] if result.normal else []),
            *(["changes"] if self.form != "video" else []),
        ]
        found |= {
            "columns": {
                "count": self.width,
                "title": axis_title(layout, layout.feature_axes, "column"),
                "labels": labels_at(layout, layout.feature_axes, named),
            },
            "noise": self._noise(),
            "changed": column_names(layout, np.array([one["position"] for one in changed], int)),
            "units": "rad" if self._phase else str(layout.attrs.get("units", "")),
            "noise_units": str(layout.attrs.get("units", "")),
            "complex": result.is_complex,
            "has_data": bool(result.input),
            "has_cleaned": bool(result.input) or result.holds("cleaned"),
            "has_bands": bool(result.normal and result.input) or result.holds("uncertainty"),
            "span": self._span,
            "downloads": {part: formats_for(result, part) for part in parts},
        }
        if self.form == "video":
            return found | {"film": self.film.describe()}
        return found | ({"plane": self.plane.describe()} if self.plane else {})

    @cached_property
    def film(self) -> Film:
        return Film(self.result)

    def anomaly_records(self, offset: int, count: int) -> list[Json]:
        return records(in_parts(anomaly_table(_found(self._stored, offset, count), self.layout)))

    def anomalies(self, offset: int) -> Json:
        try:
            found = _found(self.result, offset, PAGE + 1)
        except Unavailable as error:
            return {"heads": [], "found": [], "more": False, "why": str(error)}
        more, found = len(found.rows) > PAGE, found.part(slice(PAGE))
        table = anomaly_table(found, self.layout).iloc[:, :-3]
        drawn = self.film if self.form == "video" else self.plane
        places = drawn.locate(found.columns) if drawn else [{}] * len(table)
        columns = [list(map(label_text, table[name].to_numpy())) for name in table]
        rows = [
            {"labels": labels, "row": int(row), "column": int(column), "numbers": _finite(numbers)}
            | place
            for labels, place, row, column, *numbers in zip(
                zip(*columns, strict=True), places, *found, strict=True
            )
        ]
        return {"heads": list(table), "found": rows, "more": more}

    def series(self, column: int, row: int) -> Json:
        """A column over the run of rows that holds `row`."""
        start = row // self._span * self._span
        rows = slice(start, min(start + self._span, self.height))
        found = parts_of(self.result, rows, np.array([column]), "data", "low_rank")
        lines = {name: values[:, 0] for name, values in found.items()}
        if column in self.result.kept:
            lines["low_rank"] = np.full(rows.stop - start, np.nan)
        axis = time_axis(self.layout, np.arange(rows.start, rows.stop))
        del axis["at"]
        return {name: packed(values, np.float64) for name, values in lines.items()} | {
            **axis,
            **_changed(lines | self._cleaning.column(rows, column)),
            "start": start,
            "title": labels_at(self.layout, self.layout.feature_axes, np.array([column]))[0],
        }

    def map(self, row: int, layer: int) -> Json:
        columns, at = self._cells(layer)[0], np.array([row])
        found = parts_of(self.result, at, columns, "data", "low_rank")
        return self._maps({name: values[0] for name, values in found.items()}, layer) | {
            "title": self._row_labels(at)[0],
            "corner": int(columns[0]),
            "range": self._range(columns),
        }

    def cleaned(self, row: int, layer: int) -> Json:
        """The other two maps. They take longer, since the times around them are mended too."""
        return self._maps(self._cleaning.row(row, self._cells(layer)[0]), layer)

    def component(self, number: int, layer: int) -> Json:
        """A table has no layers: its second one has the components of the scaled columns."""
        pca = self._scaled_pca if layer and not self.plane else self._pca
        if number >= len(pca.turn):
            raise _no_such("component")
        turn, vt = pca.turn[number], pca.vt
        if self.plane:
            weights = aspect_of(turn @ vt[:, self.plane.cells(layer).ravel()], self._phase)
            shown = {"map": packed(np.where(weights == 0, np.nan, weights))}
        else:
            at = _evenly(self.width)
            labels = labels_at(self.layout, self.layout.feature_axes, at)
            values = packed(aspect_of(turn @ vt[:, at], self._phase))
            shown = {"weights": {"at": at.tolist(), "labels": labels, "values": values}}
        axis, centred = self._plotted_rows
        scores = aspect_of(centred @ pca.scoring[number], self._phase)
        return shown | {"scores": axis | {"values": packed(scores)}}

    def frames(self, start: int, _: int = 0, step: int = 1) -> Json:
        rows = np.arange(start, self.height, step)[:BATCH]
        return {
            "rows": rows.tolist(),
            "labels": self._row_labels(rows),
            "sheets": self.film.sheets(rows),
        }

    @cached_property
    def _span(self) -> int:
        """How many rows a column's plot has. Reading a column decodes its chunks whole."""
        across = self.result.input.grid.chunk_extent[1] if self.result.input else 1
        most = min(SERIES_ENTRIES // across, self._cleaning.most_rows)
        return int(np.clip(most, 200, LONGEST_SERIES))

    @cached_property
    def _events(self) -> EventViews:
        return EventViews(self.result, self.film if self.form == "video" else self.plane)

    @cached_property
    def _cleaning(self) -> Cleaning:
        return Cleaning(self.result)

    @cached_property
    def _pca(self) -> Components:
        return Components.of(*self.result.factors)

    @property
    def _may_scale(self) -> bool:
        return self.form == "table" and self.width <= NAMED_COLUMNS and not self.result.is_complex

    @cached_property
    def _variance(self) -> Variance:
        return Variance.of(self._stored, self._pca)

    @cached_property
    def _scaled_pca(self) -> Components:
        return self._pca.scaled(self._variance.deviations)

    @cached_property
    def _shares(self) -> Json:
        """Of the cleaned data's variance: as it is, and with each column's made 1."""
        whole = self._variance
        shares = [self._pca.shares * whole.fitted_share]
        if self._may_scale:
            shares.append(np.square(self._scaled_pca.sizes) / max(whole.varying, 1))
        lists = [np.minimum(one[:COMPONENTS], 1).tolist() for one in shares]
        return {"shares": lists, "mixed": self._may_scale and is_mixed(whole.deviations)}

    @cached_property
    def _heat(self) -> Json:
        return heat_of(self.result)

    def _noise(self) -> list[float]:
        """One figure; or the least and the most, if a table's columns differ too much."""
        usual = self.result.summary["noise_scale"]
        if self.form != "table":
            return [usual]
        own = usual * self.result.values("feature_noise")[:NAMED_COLUMNS]
        own = np.delete(own, [column for column in self.result.kept if column < len(own)])
        return [float(own[own > 0].min()), float(own.max())] if is_mixed(own) else [usual]

    @cached_property
    def _plotted_rows(self) -> tuple[Json, Array]:
        """Those that a component's scores are shown for, and their part of `u` about its mean."""
        at = _evenly(self.height)
        return time_axis(self.layout, at), self.result.factors[0][at] - self._pca.centre

    def _cells(self, layer: int) -> tuple[Array, Array]:
        """The columns that a map shows, and which of them each cell is."""
        assert self.plane
        return np.unique(self.plane.cells(layer), return_inverse=True)

    def _maps(self, parts: dict[str, Array], layer: int) -> Json:
        columns, order = self._cells(layer)
        given = parts.get("data", parts.get("cleaned", np.nan))
        unseen = ~self.result.factors[1][:, columns].any(axis=0) & np.isnan(given)
        return {name: packed(np.where(unseen, np.nan, own)[order]) for name, own in parts.items()}

    def _range(self, columns: Array) -> list[float]:
        """One for all times, so that maps can be compared."""
        u, vt = self.result.factors
        picked = vt[:, columns[:: 1 + len(columns) // 3000]]
        sample = aspect_of(u[:: 1 + len(u) // 200] @ picked[:, picked.any(axis=0)], self._phase)
        return np.quantile(sample, [0.01, 0.99]).tolist() if sample.size else [0, 1]

    @cached_property
    def _score(self) -> Json:
        """Each stretch of rows is shown by its largest; and a picture's pixels, as that picture."""
        result, layout = self.result, self.layout
        try:
            scores, name = result.anomaly_score, "anomaly_score"
        except Unavailable:
            if not result.holds("row_score"):
                return {}
            scores, name = result.values("row_score"), "row_score"
        at, peaks = peaks_of(scores, POINTS)
        found = time_axis(layout, at) | {"name": name, "values": packed(peaks)}
        plane = Plane.of(layout, layout.sample_axes)
        if plane and plane.layers == 1:
            found["map"] = plane.describe() | {"values": packed(scores[plane.cells(0)])}
        return found | {"ordered": name == "row_score" or result.watch.ordered}

    def _row_labels(self, rows: Array) -> list[str]:
        return labels_at(self.layout, self.layout.sample_axes, rows)


def _found(result: StoredResult, offset: int, count: int) -> Anomalies:
    kept = []
    for page in result.anomalies(offset + count):
        kept.append(page.part(slice(offset, offset + count)))
        offset, count = max(offset - len(page.rows), 0), count - len(kept[-1].rows)
        if not count:
            break
    return Anomalies.joined(kept)


def _changed(parts: dict[str, Array]) -> dict[str, Json]:
    """A column's outliers as they were given, and what took their place or filled a gap."""

    def where(chosen: Array, **picked: Array) -> Json:
        found = {name: packed(values[chosen], np.float64) for name, values in picked.items()}
        return found | {"at": packed(np.flatnonzero(chosen))}

    found = {}
    if "data" in parts and "changes" in parts:
        found["outliers"] = where(parts["changes"] == 2, values=parts["data"])
    elif "sparse" in parts:
        replaced = parts["changes"] == 2 if "changes" in parts else True
        given = parts["low_rank"] + parts["sparse"]
        found["outliers"] = where(replaced & (parts["sparse"] != 0), values=given)
    if "cleaned" in parts and "changes" in parts:
        bars = {"deviations": parts["uncertainty"]} if "uncertainty" in parts else {}
        found["fills"] = where(parts["changes"] > 0, values=parts["cleaned"], **bars)
    return found


def _track(result: StoredResult) -> Json:
    lines = dict(zip(("x", "y", "width", "height"), result.array("boxes").T, strict=True))
    if result.holds("confidence") and "confidence" not in result.layout.coordinates:
        lines["confidence"] = result.array("confidence")
    return {
        name: [round(value, 2) if np.isfinite(value) else None for value in values.tolist()]
        for name, values in lines.items()
    }


def _no_such(view: str) -> InputError:
    return InputError(f"This result has no such {view}. Ask for one that the overview lists.")


def _evenly(length: int) -> Array:
    return np.arange(0, length, -(-length // POINTS))


def _finite(numbers: Any) -> list[float]:
    return np.nan_to_num(np.array(numbers, float)).tolist()


def records(table: Any) -> list[Json]:
    def plain(value: Any) -> Any:
        if isinstance(value, float):
            return value if np.isfinite(value) else None
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        if isinstance(value, int | str):
            return value
        return value.isoformat() if hasattr(value, "isoformat") else str(value)

    return [{name: plain(value) for name, value in row.items()} for row in table.to_dict("records")]
