"""A result's view: the data that the web page draws, and the same view as one HTML file."""

import base64
import io
import json
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from lrcore.engine.blocks import Array
from workers.output.preview import GAP, read_preview
from workers.storage import results
from workers.storage.locations import Roots
from workers.storage.opening import open_node

PAGE = Path(__file__).parent / "static"
GAP_COLOUR = (255, 0, 170)
GREYS = [(0, 0, 0), (255, 255, 255)]
HEAT = [(30, 20, 80), (40, 110, 150), (60, 180, 130), (250, 230, 70)]
SIGNED = [(20, 70, 170), (255, 255, 255), (190, 30, 30)]


def view_of(location: str, roots: Roots = None) -> dict[str, Any]:
    described = results.describe(location) or {}
    view = {"summary": described["summary"], "request": described["request"]}
    if described["summary"]["kind"] == "track":
        return view | {"boxes": open_node(location, roots, "boxes")[:].round(1).tolist()}
    description, panels = read_preview(location, roots)
    sheets = [_data_url(sheet) for sheet in pictures(panels, description["images"])]
    return view | description | {"sheets": sheets, "size": panels.shape[1:4]}


def pictures(panels: Array, images: bool) -> list[Image.Image]:
    """Input, low rank and sparse, each with its frames one above the other."""
    made = []
    for panel, colours in zip(panels, (*[GREYS if images else HEAT] * 2, SIGNED), strict=True):
        sheet = panel.reshape(-1, *panel.shape[2:])
        if sheet.shape[2] == 3 and colours is not SIGNED:
            made.append(Image.fromarray(sheet))
            continue
        strongest = np.abs(sheet.astype(int) - GAP // 2).argmax(axis=2, keepdims=True)
        picture = Image.fromarray(np.take_along_axis(sheet, strongest, axis=2)[..., 0])
        stops = np.linspace(0, GAP - 1, len(colours))
        ramp = [np.interp(np.arange(GAP), stops, channel) for channel in zip(*colours, strict=True)]
        picture.putpalette(np.vstack([np.transpose(ramp), GAP_COLOUR]).astype(np.uint8).tobytes())
        made.append(picture)
    return made


def write_report(location: str, file: str) -> None:
    # With every "<" escaped, no name or message can close the script.
    data = json.dumps(view_of(location)).replace("<", "\\u003c")
    style, script = ((PAGE / name).read_text("utf-8") for name in ("style.css", "view.js"))
    Path(file).write_text(
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>lrcore result</title>'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<style>{style}</style><header><h1>lrcore</h1></header>"
        '<main><section id="view"></section></main>'
        f'<script>{script}\nshowView(document.getElementById("view"), {data});</script></html>',
        "utf-8",
    )


def _data_url(picture: Image.Image) -> str:
    file = io.BytesIO()
    picture.save(file, "PNG", compress_level=2)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
