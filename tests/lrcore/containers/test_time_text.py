import numpy as np
import pandas as pd
import pytest

import lrcore
from lrcore.containers.time_text import TimeFormat
from lrcore.containers.times import times_of
from lrcore.containers.unpacking import unpack
from tests.workers.jobs.running import run_here
from workers.storage.long_arrays import LongArray

TEXT = np.dtypes.StringDType()


def seconds(labels):
    return TimeFormat.of(labels).seconds(labels[:])


def since_1970(times):
    return ((times - pd.Timestamp(0, tz=times.tz)) / pd.Timedelta(seconds=1)).to_numpy()


@pytest.mark.parametrize(
    ("form", "step"),
    [
        ("%Y-%m-%d %H:%M:%S", "7s"),
        ("%Y-%m-%dT%H:%M:%S.%fZ", "250ms"),
        ("%Y/%m/%d %H:%M", "15min"),
        ("%Y-%m-%d %H", "h"),
        ("%Y%m%dT%H%M%S", "h"),
        ("%Y%m%d", "D"),
        ("%y-%m-%d", "D"),
        ("%d/%m/%Y %H.%M.%S", "h"),
        ("%d/%m/%Y %H:%M", "5min"),
        ("%m/%d/%Y %H:%M", "5min"),
        ("%-m/%-d/%y %-I:%M:%S %p", "20min"),
        ("%d.%m.%y", "D"),
        ("%d/%m/%Y", "MS"),
        ("%m/%d/%Y", "MS"),
        ("%d-%b-%Y %H:%M", "h"),
        ("%d%b%Y:%H:%M:%S", "h"),
        ("%A, %B %-d, %Y", "D"),
        ("%a, %d %b %Y %H:%M:%S GMT", "h"),
        ("%Y年%-m月%-d日", "D"),
        ("%Y-%m", "MS"),
        ("%b-%y", "MS"),
    ],
)
@pytest.mark.parametrize("way", [1, -1])
def test_common_forms_are_read_with_their_holes(form, step, way):
    times = pd.date_range("1998-03-01 20:00", periods=400, freq=step, normalize=step in ("D", "MS"))
    times = times[np.random.default_rng(0).random(400) < 0.8][::way]
    labels = times.strftime(form)
    for held in (labels, np.array(labels.tolist(), TEXT)):
        np.testing.assert_array_equal(seconds(held), since_1970(times))


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S%z", "%d.%m.%Y %H:%M %Z", None])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/St_Johns"])
def test_a_change_of_the_clocks_is_no_step(form, zone):
    times = pd.date_range("2023-10-20", periods=600, freq="h", tz=zone)
    found = seconds(times.strftime(form) if form else times.astype(str))
    assert set(np.diff(found)) == {3600}
    assert "%Z" in str(form) or found[0] == since_1970(times)[0]


def test_clocks_durations_and_quarters():
    assert seconds(np.array(["09.59.30", "10.00.00", "18.00.00"])).tolist() == [35970, 36000, 64800]
    assert seconds(np.array(["23:59:59.5", "1 days 00:00:01"])).tolist() == [86399.5, 86401]
    assert seconds(np.array(["1970Q1", "1970-Q2"])).tolist() == [0, 90 * 86400]


def test_every_slice_of_a_long_axis_agrees_after_a_bounded_look():
    times, read = pd.date_range("2024-02-01", periods=20_000, freq="min"), []
    for form in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"):
        text = np.array(times.strftime(form).tolist(), TEXT)
        labels = LongArray(lambda run, t=text: read.append(run) or t[run], text.shape, TEXT, 500)
        found = TimeFormat.of(labels).seconds(labels[1500:1600])  # By itself, it could be either.
        np.testing.assert_array_equal(found, since_1970(times[1500:1600]))
    assert len(read) <= 24


def test_a_stray_label_is_missing():
    days = pd.date_range("2024-01-01", periods=40).astype(str).tolist()
    found = seconds(pd.Index([*days, "2024-02-30", None, "", "Total" * 99]))
    assert np.isnan(found).tolist() == [False] * 40 + [True] * 4


@pytest.mark.parametrize(
    "name",
    [
        "{k}",
        "{k}.25",
        "1.2.{k}",
        "10.0.0.{k}",
        "s{k}",
        "mark {k}",
        "1001-{k:02}",
        "202401{k:02}",
        "",
    ],
)
def test_other_labels_are_not_times(name):
    assert TimeFormat.of(np.array([name.format(k=k) for k in range(60)])) is None


def working_hours(days=40):
    """Five smooth columns with spikes and gaps, from 8 to 19 o'clock."""
    random, times = (
        np.random.default_rng(0),
        pd.date_range("2024-03-01", periods=24 * days, freq="h"),
    )
    walks = random.normal(size=(len(times), 7)).cumsum(axis=0)
    values = walks[:, :2] @ random.normal(size=(2, 5)) + 0.2 * walks[:, 2:]
    values += 0.05 * random.normal(size=values.shape) + 30 * (random.random(values.shape) < 0.005)
    values[random.random(values.shape) < 0.08] = np.nan
    frame = pd.DataFrame(values.round(3), times.rename("time"), list("abcde"))
    return frame.between_time("8:00", "19:00")


LABELLINGS = {
    "iso": lambda times: {"when": times.astype(str)},
    "date and time": lambda times: {
        "Date": times.strftime("%d/%m/%Y"),
        "Time": times.strftime("%H.%M.%S"),
    },
    "unix": lambda times: {"unix_ts": since_1970(times).astype(int)},
    "compact": lambda times: {"date": times.strftime("%Y%m%d%H%M").astype(int)},
    "among others": lambda times: {"site": ["pier"] * len(times), "at": times.astype(str)},
}


@pytest.mark.parametrize("labels", LABELLINGS.values(), ids=LABELLINGS)
def test_a_csv_with_nights_left_out_is_cleaned_as_with_real_dates(labels, tmp_path):
    frame = working_hours()
    written = frame.reset_index(drop=True).assign(**labels(frame.index))
    written = written.set_index(list(labels(frame.index)))
    written.to_csv(tmp_path / "in.csv")
    stored = run_here(tmp_path / "in.csv", tmp_path / "out.zarr")
    for layout in (stored.layout, unpack(written)[1]):
        np.testing.assert_array_equal(times_of(layout, slice(5, 99)), since_1970(frame.index)[5:99])
    found = stored.read("cleaned", slice(0, len(frame)), slice(0, 5))
    np.testing.assert_allclose(found, lrcore.decompose(frame).cleaned(frame), atol=1e-3)
    assert np.abs(found - lrcore.decompose(frame.values).cleaned(frame.values)).max() > 0.05


def test_labels_that_are_no_times_give_none():
    for labels in (["a", "b"], [(1, 2), (3, 4)], [b"\xff", b"a"], [None, None], [7, 8], ["7", "8"]):
        frame = pd.DataFrame(np.eye(2), pd.Index(labels, name="site", tupleize_cols=False))
        assert times_of(unpack(frame)[1], slice(0, 2)) is None
