"""A result as a Matplotlib figure: each sample's score, and a panel for each strong event."""

from typing import TYPE_CHECKING

import numpy as np

from lrcore.containers.events import Events
from lrcore.containers.layout import Layout
from lrcore.containers.times import times_of
from lrcore.engine.blocks import Array
from lrcore.showing.arrangement import Plane, axis_title, labels_at
from lrcore.showing.stretches import Departure, Sample, Stretch
from lrcore.showing.subject import Event, Scores, Subject, peaks_of
from lrcore.showing.time_axis import Spacing
from lrcore.showing.words import Told, column_names, headline

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

PANELS, ACROSS = 6, 3
POINTS = 3000
DATA, EXPECTED, EVENT = "#7c8491", "#2f74e0", "#e8590c"  # They show on white and on black.


def figure_of(subject: Subject, scores: Scores, events: Events, min_score: float) -> "Figure":
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("`plot` needs Matplotlib: pip install 'lrcore[plot]'") from None

    shown = Event.each_of(events.part(slice(PANELS)))
    down, across = -(-len(shown) // ACROSS), min(max(len(shown), 1), ACROSS)
    figure = pyplot.figure(figsize=(12, 2.6 + 3.1 * down), layout="constrained")
    grid = figure.add_gridspec(1 + down, across, height_ratios=[0.8] + [1] * down)
    top = figure.add_subplot(grid[0, :])
    _score(top, subject, scores, shown, min_score)
    top.set_title(headline(len(events.score), min_score).capitalize(), loc="left")
    plane = Plane.of(subject.layout, subject.layout.feature_axes)
    for k, event in enumerate(shown):
        panel = figure.add_subplot(grid[1 + k // ACROSS, k % ACROSS])
        if plane:
            _map(panel, subject, event, plane)
        else:
            (_stretch if subject.ordered else _sample)(panel, subject, event)
            if not k:
                panel.legend(fontsize="small")
        told = Told.of(event, subject.layout, subject.form)
        lines = f"{k + 1}. {told.when}", ": ".join(filter(None, [told.kind, told.where]))
        panel.set_title("\n".join(_literal(line, 48) for line in lines), loc="left", size="small")
    for axes in figure.axes:
        axes.tick_params(labelsize="small")
    return figure


def _score(
    axes: "Axes", subject: Subject, scores: Scores, shown: list[Event], min_score: float
) -> None:
    rows, peaks = peaks_of(scores, POINTS)
    style = "-" if subject.ordered else "."
    x = _lines(axes, subject.layout, rows, [(peaks, "score", DATA)], style, 6)
    if np.isfinite(min_score):
        axes.axhline(min_score, color=EVENT, linestyle="--", linewidth=0.8)
    for k, event in enumerate(shown):
        first, peak, last = np.interp([event.start, event.peak, event.end], rows, x)
        axes.axvspan(first, last, color=EVENT, alpha=0.2, linewidth=0)
        axes.plot(peak, event.score, "o", color=EVENT, markersize=4)
        axes.annotate(str(k + 1), (peak, event.score), (4, 0), textcoords="offset points")
    if peaks.max() > 50:
        axes.set_yscale("symlog", linthresh=10)
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylim(0, 1.3 * max(peaks.max(), *(event.score for event in shown), 5))
    axes.set_ylabel("score")
    axes.set_xlabel(_literal(axis_title(subject.layout, subject.layout.sample_axes, "row")))


def _stretch(axes: "Axes", subject: Subject, event: Event) -> None:
    rows, data, expected = Stretch.of(subject, event, 1)
    lines = [(data[:, 0], "data", DATA), (expected[:, 0], "expected", EXPECTED)]
    x = _lines(axes, subject.layout, rows, lines, "-", 2)
    first, last = np.interp([event.start, event.end], rows, x)
    axes.axvspan(first - 0.5, last + 0.5, color=EVENT, alpha=0.2, linewidth=0)
    axes.set_ylabel(_literal(column_names(subject.layout, event.culprits[:1])[0], 32), size="small")


def _sample(axes: "Axes", subject: Subject, event: Event) -> None:
    """The culprits share an axis, on which each one's usual values run from 0 to 1."""
    data, expected, low, high = Sample.of(subject, event)
    width = np.select([high > low, data != low], [high - low, np.abs(data - low) / 2], 1)
    y = np.arange(len(data))
    axes.axvspan(0, 1, color=DATA, alpha=0.2, linewidth=0, label="usual")
    axes.plot((expected - low) / width, y, "|", color=EXPECTED, ms=12, mew=2, label="expected")
    axes.plot((data - low) / width, y, "o", color=EVENT, label="data")
    names = column_names(subject.layout, event.culprits)
    labels = zip(names, data, expected, strict=True)
    axes.set_yticks(y, [f"{_literal(name, 20)}\n{a:.4g}, not {b:.4g}" for name, a, b in labels])
    axes.set(xticks=[], ylim=(max(len(y), 3) - 0.5, -0.5))


def _map(axes: "Axes", subject: Subject, event: Event, plane: Plane) -> None:
    from matplotlib import colormaps
    from matplotlib.patches import Rectangle

    values, layer, across, up = Departure.of(subject, event, plane)
    if subject.form == "video":
        cells = plane.cells(layer)
        frame = subject.data(slice(event.peak, event.peak + 1), cells.ravel()).reshape(cells.shape)
        axes.imshow(frame, "gray", origin="lower")
    else:
        box = values[up[0] : up[1] + 1, across[0] : across[1] + 1]
        reach = np.abs(np.nan_to_num(box)).max() or 1
        colours = colormaps["RdBu_r"].with_extremes(bad="#c9ccd3")
        image = axes.imshow(values, colours, origin="lower", vmin=-reach, vmax=reach)
        axes.set_aspect("equal" if 0.25 < values.shape[1] / len(values) < 4 else "auto")
        axes.figure.colorbar(image, ax=axes, shrink=0.7).set_label("data - expected", size="small")
    sides = across[1] - across[0] + 3, up[1] - up[0] + 3
    axes.add_patch(Rectangle((across[0] - 1.5, up[0] - 1.5), *sides, fill=False, color=EVENT))
    described = plane.describe()
    for axis, side in (axes.xaxis, described["x"]), (axes.yaxis, described["y"]):
        _ticks(axis, np.arange(len(side["labels"])), side["labels"], 4)
        axis.set_label_text(_literal(side["title"]), size="small")


def _lines(
    axes: "Axes",
    layout: Layout,
    rows: Array,
    lines: list[tuple[Array, str, str]],
    style: str,
    ticks: int,
) -> Array:
    """Draws values with their names and colours, and returns where the rows lie."""
    x, holes = Spacing.of(rows, times_of(layout, rows)) or (rows, np.empty(0, int))
    for values, name, colour in lines:
        broken = (np.insert(one.astype(float), holes, np.nan) for one in (x, values))
        width = 1.8 if name == "data" else 1  # It shows from under what was expected.
        axes.plot(*broken, style, color=colour, label=name, linewidth=width, markersize=2)
    _ticks(axes.xaxis, x, labels_at(layout, layout.sample_axes, rows), ticks)
    axes.margins(x=0.01)
    return x


def _ticks(axis: "Axis", places: Array, labels: list[str], count: int) -> None:
    """A tick is named by the sample nearest to it, so the labels follow a zoom."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    def label(place: float, _: int) -> str:
        nearest = np.abs(places - place).argmin()
        inside = places[0] - 0.5 <= place <= places[-1] + 0.5
        return _literal(labels[nearest], 22).replace(" ", "\n", 1) if inside else ""

    axis.set_major_locator(MaxNLocator(count + 1, integer=True))
    axis.set_major_formatter(FuncFormatter(label))


def _literal(text: str, most: int = 60) -> str:
    """Matplotlib takes text between dollar signs for TeX."""
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")
