"""The page's view of a result as one HTML file, which holds the data for its likeliest uses."""

import json
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from service.page.events import PAGE as EVENTS
from service.page.frames import BATCH
from service.page.views import PAGE as PAGE_LENGTH
from service.page.views import PHASE, Views
from workers.storage.stored_result import StoredResult

PAGE = Path(__file__).parent / "static"
SCRIPTS = ("dom.js", "plots.js", "maps.js", "player.js", "events.js", "view.js")
BUDGET = 6_000_000  # Characters, for each kind of view.
MOST_FRAMES = 150


@cache
def bokeh_script() -> str:
    spec = find_spec("bokeh")
    assert spec and spec.origin
    folder = Path(spec.origin).parent / "server/static/js"
    return "\n".join(
        (folder / name).read_text("utf-8") for name in ("bokeh.min.js", "bokeh-api.min.js")
    )


def write_report(
    location: str, file: str | Path, max_gap: int | None = None, min_score: float | None = None
) -> None:
    views = Views(StoredResult(location, max_gap=max_gap, min_score=min_score))
    held = _contents(views)
    if views.result.is_complex:
        held |= {PHASE + key: one for key, one in _contents(views.phases).items()}
    # With every "<" escaped, no name or message can close the script.
    data = json.dumps(held).replace("<", "\\u003c")
    style, *scripts = ((PAGE / name).read_text("utf-8") for name in ("style.css", *SCRIPTS))
    script = "\n".join(scripts)
    library = bokeh_script().replace("</script", "<\\/script").replace("<!--", "<\\!--")
    Path(file).write_text(
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>lrcore result</title>'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><style>{style}</style><header><h1>lrcore</h1></header>'
        f'<main><div id="view"></div></main><script>{library}</script>'
        f'<script>{script}\nshowReport(document.getElementById("view"), {data});</script></html>',
        "utf-8",
    )


def _contents(views: Views) -> dict[str, Any]:
    held: dict[str, Any] = {"overview 0 0": views.overview}
    if views.form == "boxes":
        return held
    held["score 0 0"], held["events 0 0"] = views.get("score"), views.get("events")
    events = held["events 0 0"]["found"]
    if len(events) == EVENTS:
        held[f"events {EVENTS} 0"] = views.get("events", EVENTS)
        events = events + held[f"events {EVENTS} 0"]["found"]
    if views.form != "video" and views.overview["has_data"]:
        held |= _within_budget(views, "event", [(number, 0) for number in range(len(events))])
    found: list[dict[str, Any]] = []
    for offset in range(0, 4 * PAGE_LENGTH, PAGE_LENGTH):
        held[f"anomalies {offset} 0"] = page = views.anomalies(offset)
        found += page["found"]
        if not page["more"]:
            break
    found = [*events[:6], *found[:6], *events[6:], *found[6:]]
    span = views.overview["span"]
    series = [(one["column"], one["row"] // span * span) for one in found]
    series = series[:12] if views.form == "video" else series
    series += [(column, 0) for column in range(len(views.overview["columns"]["labels"][:200]))]
    held |= _within_budget(views, "series", series)
    layers = min(views.plane.layers, 4) if views.plane else 1
    if views.form == "table":
        held["heat 0 0"] = views.get("heat")
    if views.form != "video":
        held["shares 0 0"] = views.get("shares")
        shares = held["shares 0 0"]["shares"] * layers
        wanted = [(k, n) for n, own in enumerate(shares) for k in range(len(own))]
        held |= _within_budget(views, "component", wanted)
    if views.plane:
        spread = np.random.default_rng(0).permutation(views.height)[:120].tolist()
        maps = [(one["row"], one["layer"]) for one in found[:18]]
        maps += [(row, layer) for row in (0, *spread) for layer in range(layers)]
        held |= _within_budget(views, "map", maps, BUDGET // 2)
        for row, layer in sorted(set(maps), key=lambda one: one[::-1]):  # Neighbours share work.
            if f"map {row} {layer}" in held:
                held[f"cleaned {row} {layer}"] = views.cleaned(row, layer)
    if views.form == "video":
        step = -(-views.height // MOST_FRAMES)
        for start in range(0, views.height, step * BATCH):
            held[f"frames {start} 0"] = views.frames(start, step=step)
        held["overview 0 0"] = views.overview | {"film": views.film.describe() | {"step": step}}
    return held


def _within_budget(
    views: Views, view: str, wanted: list[tuple[int, int]], budget: int = BUDGET
) -> dict[str, Any]:
    held, size = {}, 0
    for at, within in dict.fromkeys(wanted):
        held[f"{view} {at} {within}"] = one = views.get(view, at, within)
        if (size := size + len(json.dumps(one))) > budget:
            break
    return held
