"""Generated files with known faults in them, for a first try."""

import shutil
import tempfile
from typing import IO

import numpy as np
import zarr

from lrcore.vision.scenes import busy_street


def sensor_table(file: IO[bytes]) -> None:
    """Six weeks of hourly readings, with spikes, a stuck sensor, a drift and an outage."""
    import pandas

    random, hours = np.random.default_rng(0), np.arange(1008)
    weather = np.convolve(random.normal(size=len(hours) + 95), np.hanning(96), "valid") / 6
    causes = np.stack([np.sin(hours * np.pi / 12), np.cos(hours * np.pi / 12), weather], axis=1)
    kinds = {"temperature (°C)": (14, 3), "humidity (%)": (60, 6), "CO2 (ppm)": (600, 50)}
    names = [f"{room} {kind}" for room in ("hall", "lab", "office", "store") for kind in kinds]
    level, swing = np.tile(list(kinds.values()), (4, 1)).T
    values = causes @ random.normal(size=(3, 12)) / 1.5 + 0.08 * random.normal(
        size=(len(hours), 12)
    )
    values.flat[random.choice(values.size, 25)] += random.choice([-1, 1], 25) * random.uniform(
        1, 3, 25
    )
    values[400:412, 4] = values[399, 4] + 2
    values[820:880, 2] += np.linspace(0, 1.5, 60)
    values[700:760, 8] = np.nan
    times = pandas.date_range("2025-03-01", periods=len(hours), freq="h", name="time")
    pandas.DataFrame(level + swing * values, times, names).round(2).to_csv(file)


def climate_grid(file: IO[bytes]) -> None:
    """Five years of monthly sea temperature round an island, with a heat wave and some faults."""
    import xarray

    random, months = np.random.default_rng(0), np.arange(60)[:, None, None]
    lat, lon = np.linspace(60, 20, 41), np.linspace(-70, -10, 61)
    y, x = (lat[:, None] - 40) / 20, (lon + 40) / 30
    values = 290 - 8 * y + np.sin(3 * x + 2 * y) + (3 + y) * np.sin(months * np.pi / 6)
    values = values + random.normal(size=months.shape) * np.exp(-4 * ((x - 0.4) ** 2 + y**2))
    values += 0.1 * random.normal(size=values.shape)
    values.flat[random.choice(values.size, 30)] += random.uniform(2, 6, 30)
    values[41:45] += 2 * np.exp(-40 * ((x + 0.1) ** 2 + (y + 0.5) ** 2 / 2))
    values[:, (x + 0.4) ** 2 + (y - 0.4 + 0.3 * x) ** 2 < 0.07] = np.nan
    coordinates = {
        "time": np.arange("2020-01", "2025-01", dtype="M8[M]").astype("M8[ns]"),
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    array = xarray.DataArray(
        values.astype(np.float32), coordinates, tuple(coordinates), attrs={"units": "K"}
    )
    file.write(array.to_dataset(name="sea_temperature").to_netcdf(engine="scipy"))


def street_video(file: IO[bytes]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        frames = busy_street()[0]
        chunks, names = (50, *frames.shape[1:]), ("frame", "y", "x")
        zarr.create_array(f"{folder}/street", data=frames, chunks=chunks, dimension_names=names)
        with open(
            shutil.make_archive(f"{folder}/street", "zip", f"{folder}/street"), "rb"
        ) as packed:
            shutil.copyfileobj(packed, file)


SAMPLES = {
    "table": ("sample-sensors.csv", sensor_table),
    "grid": ("sample-sea.nc", climate_grid),
    "video": ("sample-street.zip", street_video),
}
