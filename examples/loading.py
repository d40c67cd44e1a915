"""What the examples share: their arguments, and reading the user's file."""

import argparse
import contextlib
import sys
import tempfile

import zarr

from lrcore.engine.blocks import Array
from service.cli import main


def arguments(about: str | None, holds: str, picture: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("file", nargs="?", help=f"{holds}; generated if left out")
    parser.add_argument("--variable", help="which array, if the file holds several")
    parser.add_argument("--picture", default=picture, help=f"default: {picture}")
    return parser


def load(file: str, variable: str | None) -> Array:
    """A Zarr array, or anything that `lrcore convert` reads."""
    if file.rstrip("/").endswith(".zarr"):
        return zarr.open_array(file, path=variable or "", mode="r")[:]
    with tempfile.TemporaryDirectory() as folder:
        chosen = ["--variable", variable] if variable else []
        with contextlib.redirect_stdout(None):
            if code := main(["convert", file, f"{folder}/input.zarr", *chosen]):
                sys.exit(code)
        return zarr.open_array(f"{folder}/input.zarr", mode="r")[:]


def print_warnings(warnings: list[str]) -> None:
    for warning in warnings:
        print("warning:", warning, file=sys.stderr)
