"""`lrcore demo`: the whole system, on a generated video whose truth is known."""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from PIL import Image, ImageDraw

from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from lrcore.vision.scenes import busy_street
from service.api.server import running
from service.client import Client
from service.page.frames import Film
from service.settings import Settings
from service.terminal import print_summary
from workers.storage.stored_result import StoredResult

MARK = "lrcore_demo"


def demo(folder: str) -> None:
    root = Path(folder).resolve()
    if root.is_file():
        raise InputError(f"{folder} is a file. Give a folder for the demo's files, or none.")
    if (root / "scene.zarr").exists() and not _is_own(root / "scene.zarr"):
        raise InputError(f"{root / 'scene.zarr'} is not the demo's. Give another folder.")
    frames, background, foreground = busy_street()
    zarr.create_array(
        root / "scene.zarr",
        data=frames,
        chunks=(20, *frames.shape[1:]),
        overwrite=True,
        dimension_names=("time", "y", "x"),
        attributes={MARK: True},
    )
    print("Made a video of {} frames of {} x {}. Starting the service.".format(*frames.shape))
    with tempfile.TemporaryDirectory() as state:
        # Defaults alone: the demo must not pick up a real service's variables.
        chosen: dict[str, Any] = {
            "port": 0,
            "data_root": str(root),
            "state_dir": state,
            "workers": 2,
        }
        with (
            running(Settings.model_construct(None, **chosen)) as (address, link),
            Client(address) as client,
        ):
            print(f"API: {address}    Dask dashboard: {link.info.dashboard}")
            job = client.submit("scene.zarr", "result.zarr", overwrite=True)
            print_summary(client.wait(job).model_dump())
            result = client.open(job)
    error = np.linalg.norm(result.low_rank.values - background) / np.linalg.norm(background)
    found = result.sparse.values != 0
    score = 2 * (found & foreground).sum() / (found.sum() + foreground.sum())
    print(f"relative error of the background: {error:.2e}")
    print(f"F-measure of the moving objects: {score:.3f}")
    _picture(
        Film(StoredResult(str(root / "result.zarr"))).panels(np.array([len(frames) // 3]))
    ).save(root / "demo.png")
    print(f"picture: {os.path.join(folder, 'demo.png')}")


def _is_own(store: Path) -> bool:
    metadata = store / "zarr.json"
    return metadata.is_file() and MARK in metadata.read_text()


def _picture(panels: list[Array]) -> Image.Image:
    frames = [Image.fromarray(panel[0, ..., 0]) for panel in panels]
    width, height = (2 * side for side in frames[0].size)
    picture = Image.new("RGB", (3 * width + 32, height + 44), (232, 234, 238))
    for number, (title, frame) in enumerate(
        zip(("input", "background", "foreground"), frames, strict=True)
    ):
        left = 8 + number * (width + 8)
        picture.paste(frame.convert("RGB").resize((width, height)), (left, 36))
        ImageDraw.Draw(picture).text((left, 7), title, "black", font_size=20)
    return picture
