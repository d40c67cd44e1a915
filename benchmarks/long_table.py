"""A long CSV file through the service: upload, job, page, download."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.measuring import MIB, peaks, scratch, table
from benchmarks.processes import Service, started
from lrcore.engine.blocks import Array, cut

ROWS, COLUMNS, RANK, NOISE = 5_000_000, 24, 4, 0.1
RUN = 100_000
START = np.datetime64("2020-01-01T00:00:00")


def readings(rows: slice) -> tuple[Array, Array]:
    """Without faults; and with 2% of outliers and 1% of gaps."""
    mixing = np.random.default_rng(0).normal(size=(RANK, COLUMNS))
    random = np.random.default_rng([1, rows.start])
    sound = random.normal(size=(rows.stop - rows.start, RANK)) @ mixing
    sound = (sound + NOISE * random.normal(size=sound.shape)).round(3)
    fate = random.random(sound.shape)
    faulty = np.where(fate < 0.02, random.uniform(-20, 20, sound.shape).round(3), sound)
    return sound, np.where(fate > 0.99, np.nan, faulty)


def times(rows: slice) -> Array:
    return START + 10 * np.arange(rows.start, rows.stop)


def write_readings(path: Path, count: int) -> None:
    with path.open("wb") as file:
        for rows in cut(count, RUN):
            columns = {
                f"sensor {k}": pa.array(values, from_pandas=True)
                for k, values in enumerate(readings(rows)[1].T)
            }
            options = csv.WriteOptions(include_header=not rows.start)
            csv.write_csv(pa.table({"time": times(rows)} | columns), file, options)


def _plain_copy(source: Path, target: Path) -> None:
    reader = csv.open_csv(source, csv.ReadOptions(use_threads=False))
    with csv.CSVWriter(target, reader.schema) as writer:
        for batch in reader:
            writer.write(batch)


def _error_at_faults(cleaned: Path, count: int) -> float:
    """Also checks that every row came back, with its time."""
    whole, squares, faults = csv.read_csv(cleaned), 0.0, 0
    assert whole.num_rows == count
    for rows in cut(count, RUN):
        (sound, faulty), own = readings(rows), whole[rows]
        assert np.array_equal(own["time"].to_numpy(), times(rows))
        found = np.array([column.to_numpy() for column in own.columns[1:]]).T
        squares += np.square(found - sound)[sound != faulty].sum()
        faults += (sound != faulty).sum()
    return float(np.sqrt(squares / faults))


def long_table(count: int = ROWS) -> str:
    with scratch() as folder, started() as adopt:
        source, cleaned = folder / "readings.csv", folder / "cleaned.csv"
        write_readings(source, count)
        began = time.perf_counter()
        _plain_copy(source, cleaned)
        copy = time.perf_counter() - began
        lines: list[list[Any]] = [["pyarrow reads and writes the file", copy, 1.0, "", ""]]
        service = adopt(Service(folder, "--workers", 2, "--memory-limit", "768MiB")).ready()
        http, family = service.http, service.family()

        def step(name: str, action: Callable[[], Any]) -> Any:
            with peaks(family) as held:  # It fails if a worker is killed for its memory.
                began = time.perf_counter()
                value = action()
                seconds = time.perf_counter() - began
            lines.append([name, seconds, seconds / copy, round(held[0]), round(max(held[1:]))])
            return value

        def upload() -> None:
            with source.open("rb") as file:
                http.put("/v1/files/readings.csv", content=file).raise_for_status()

        def decompose() -> str:
            name = service.submit(input="readings.csv", output="out.zarr")
            while service.job(name, wait=30)["finished_at"] is None:
                pass
            assert service.result(name)["rank"] == RANK
            return name

        def view(name: str, **where: int) -> Any:
            asked = http.get(f"/v1/jobs/{job}/preview", params={"view": name, **where})
            return asked.raise_for_status().json()

        def show_anomaly(number: int) -> None:
            one = found[number]
            shown = view("series", at=one["column"], within=one["row"])
            assert shown["labels"][one["row"] - shown["start"]] == one["labels"][0]

        def download(part: str, file: Path) -> None:
            place, params = f"/v1/jobs/{job}/download", {"part": part}
            with (
                http.stream("GET", place, params=params, timeout=None) as got,
                file.open("wb") as to,
            ):
                to.writelines(got.raise_for_status().iter_bytes(MIB))

        step(f"upload {source.stat().st_size / MIB:,.0f} MiB", upload)
        job = step("the job, from the file to the result", decompose)
        views = ("overview", "component", "anomalies")
        found = step("the page's first views", lambda: list(map(view, views)))[-1]["found"]
        step("click an anomaly", lambda: show_anomaly(7))
        step("download the anomalies", lambda: download("anomalies", cleaned))
        step("download the cleaned CSV", lambda: download("cleaned", cleaned))
        error = _error_at_faults(cleaned, count)
    heads = ["step", "s", "times the copy", "service, MiB", "largest worker, MiB"]
    return (
        f"{table(heads, lines)}\n\nAt the outliers and the gaps, the cleaned file is "
        f"{error / NOISE:.2f} deviations of the noise from the sound readings."
    )
