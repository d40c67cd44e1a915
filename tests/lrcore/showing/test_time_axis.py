import numpy as np
import pytest

from lrcore.showing.time_axis import Spacing


def spacing(times, step=1):
    rows = np.arange(0, len(times), step)
    return Spacing.of(rows + 7, np.asarray(times, float)[rows])


@pytest.mark.parametrize("way", [1, -1])
def test_nights_and_a_lost_reading_are_holes(way):
    hours = np.array([hour for hour in range(240) if hour % 24 < 6 and hour != 50])
    found = spacing(way * 3600 * hours)
    np.testing.assert_allclose(found.places, 7 + hours)
    np.testing.assert_array_equal(found.holes, np.flatnonzero(np.diff(hours) > 1) + 1)


def test_uneven_steps_are_placed_but_are_no_holes():
    random = np.random.default_rng(0)
    months = np.arange("2000-01", "2010-01", dtype="M8[M]").astype("M8[D]").astype(int)
    slower = np.append(np.arange(300), 300 + 60 * np.arange(100))
    for times in (months, slower, random.uniform(0.5, 1.5, 500).cumsum()):
        found = spacing(times)
        np.testing.assert_allclose(
            np.diff(found.places) * np.median(np.diff(times)), np.diff(times)
        )
        assert not found.holes.size
    assert len(spacing(random.exponential(size=2000).cumsum()).holes) < 60


def test_a_thinned_series_breaks_only_at_holes_that_show():
    hours = np.array(
        [hour for hour in range(50_000) if hour % 24 < 20 and not 9000 < hour < 12_000]
    )
    assert spacing(hours, 50).holes.tolist() == [np.searchsorted(hours[::50], 12_000)]


def test_a_bad_stamp_takes_one_step():
    times = np.array([0, 1, 2, np.nan, 4, 5, 6, 5, 6, 7, 8, 9, 10, 11, 12, 20, 21])
    assert (spacing(times).places - 7).tolist() == [*range(15), 22, 23]


def test_even_shuffled_and_coarse_times_leave_the_rows_in_place():
    days = np.arange(99)
    for times in (days, np.random.default_rng(0).permutation(days), days // 24, days * np.nan):
        assert spacing(times) is None
