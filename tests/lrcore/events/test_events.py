"""Planted faults are each one event, and clean data has none."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, sparse

import lrcore
from lrcore import InputError
from lrcore.containers.events import DEFAULT_SCORE, KINDS, LEAST_SCORE
from lrcore.engine.memory_backend import MemoryMatrix
from lrcore.events import learning
from lrcore.events.bands import Table, Wanted, watch_over
from lrcore.events.patches import Cells, patches_of
from tests.lrcore.events import sensors as made
from tests.lrcore.events.sensors import clip, plant, sensors, weather

WORDS = ["score", "culprits", "samples", "kind"]


def watched(data, ordered=True, band=1 << 14, least=DEFAULT_SCORE):
    """The events and the scores, without the time that a decomposition takes."""
    watch = learning.learn_watch([data[rows] for rows in learning.sample(data.shape)], ordered)
    table, scores = Table(data.shape, MemoryMatrix.of(data).map, band), np.empty(len(data))
    return watch_over(table, watch, Wanted(scores, data.size, least)), scores


def with_every_fault(seed, **options):
    random, table = np.random.default_rng(seed), sensors(seed, 3500, **options)
    starts = 200 + 450 * random.permutation(len(made.KINDS)) + random.integers(0, 100)
    planted = zip(made.KINDS, starts.tolist(), strict=True)
    return table.data, {kind: plant(table, kind, random, start) for kind, start in planted}


@pytest.mark.parametrize("gaps", [0, 0.05])
def test_each_fault_is_one_event_with_its_culprit_its_ends_and_its_kind(gaps):
    misses, named, count = {kind: [] for kind in made.KINDS}, 0, 0
    for seed in range(12):
        data, planted = with_every_fault(seed)
        hidden = np.random.default_rng(seed).random(data.shape) < gaps
        hidden[planted["spike"][0]] = False
        events = watched(np.where(hidden, np.nan, data))[0]
        assert len(events.start) == len(planted)
        for kind, (start, end, column) in planted.items():
            (at,) = np.flatnonzero((events.start <= end) & (events.end >= start))
            assert kind == "extreme" or events.culprits[at, 0] == column
            misses[kind].append(max(abs(events.start[at] - start), abs(events.end[at] - end)))
            named, count = named + (KINDS[events.kind[at]] == kind), count + 1
    assert named > 0.9 * count
    for kind, own in misses.items():
        # These two begin in the noise: at no slope yet, or where the signal passes through 0.
        assert np.median(own) <= 2 and max(own) <= (
            25 if kind in ("drift", "broken relation") else 4
        )


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("options", [{}, {"tails": 3}, {"tails": 5}, {"regime": True}], ids=str)
def test_clean_data_has_under_one_event_in_ten_thousand_rows(options, ordered):
    tables = [sensors(seed, 7000, **options).data for seed in range(6)]
    assert sum(len(watched(data, ordered)[0].start) for data in tables) < 6 * 0.7


def test_the_answer_depends_on_neither_the_units_nor_the_cut():
    data, random = with_every_fault(20)[0], np.random.default_rng(0)
    wanted, scores = watched(data, least=LEAST_SCORE)
    units = 10.0 ** random.uniform(-12, 12, data.shape[1])
    for own, band in ((data + 50) * units, 1 << 14), (data, 37), (data, 500):
        found, own_scores = watched(own, band=band, least=LEAST_SCORE)
        np.testing.assert_allclose(own_scores, scores, rtol=2e-3)
        for field in "start", "end", "culprits", "kind":
            np.testing.assert_array_equal(getattr(found, field), getattr(wanted, field))


def test_faults_close_together_stay_apart():
    table, random = sensors(3, 3000), np.random.default_rng(3)
    spikes = [plant(table, "spike", random, start) for start in (1000, 1020, 1045)]
    events = watched(table.data)[0]
    assert sorted(zip(events.start, events.end, events.culprits[:, 0], strict=True)) == spikes


def test_any_shape_is_scored():
    random = np.random.default_rng(0)
    for _ in range(80):
        height, width = (int(np.exp(random.uniform(0, most))) for most in (6.5, 4))
        data = random.standard_t(2, (height, width)).cumsum(axis=0).round(random.integers(-1, 3))
        data[random.random(data.shape) < random.choice([0, 0.3, 0.95])] = np.nan
        data[:, random.random(width) < 0.1] = random.choice([np.nan, 7])
        data.flat[random.integers(data.size)] = random.choice([0, 1e30])
        events, scores = watched(
            data.astype(random.choice(["f4", "f8"])), random.random() < 0.7, 99
        )
        assert np.isfinite(scores).all() and (scores[np.isnan(data).all(axis=1)] == 0).all()
        assert (events.start <= events.peak).all() and (events.peak <= events.end).all()
        assert (events.start >= 0).all() and (events.end < height).all()
        assert (events.culprits[:, 0] >= 0).all()


@pytest.fixture(scope="module")
def plant_log():
    table, random = sensors(5, 1500, 8), np.random.default_rng(5)
    planted = [plant(table, "level shift", random, 1100), plant(table, "spike", random, 1400)]
    times = pd.date_range("2024", periods=1500, freq="h", tz="Europe/Paris")
    frame = pd.DataFrame(table.data, times, list("abcdefgh"))
    wanted = {(times[start], times[end], frame.columns[column]) for start, end, column in planted}
    return frame, wanted, lrcore.decompose(frame)


def named(events):
    return {(one.start, one.end, one.culprits[0]) for one in events.itertuples()}


def test_events_come_by_their_labels_strongest_first(plant_log):
    frame, wanted, result = plant_log
    events = pickle.loads(pickle.dumps(result)).events(frame)
    assert named(events) == wanted and events.score.is_monotonic_decreasing
    assert events.score[0] == pytest.approx(result.anomaly_score.max())
    pd.testing.assert_frame_equal(result.events(frame, events.score[0]), events[:1])
    pd.testing.assert_frame_equal(result.events(frame, 0)[:2], events)
    assert list(result.events(frame, np.inf)) == list(events)
    for bad in -1, np.nan, "5", True:
        with pytest.raises(InputError, match="`min_score` is"):
            result.events(frame, bad)


def test_a_projection_is_judged_by_what_was_learned(plant_log):
    frame, wanted, _ = plant_log
    good = lrcore.decompose(frame[:1000])
    assert named(good.project(frame[1000:]).events(frame[1000:])) == wanted
    # By themselves, these rows would be normal.
    assert (good.project(frame[1100:1135]).anomaly_score > DEFAULT_SCORE).all()
    assert [good.project(frame[k : k + 1]).anomaly_score[0] > 5 for k in (1399, 1400)] == [0, 1]


def test_with_no_order_an_event_is_a_sample():
    table, random = sensors(6, 1200, 12), np.random.default_rng(6)
    data = table.data[random.permutation(1200)]
    data[[500, 501], [3, 7]] += 20 * table.noise
    data[900] *= 40 / np.linalg.norm(data[900])
    events = lrcore.decompose(data).events(data).sort_values("start")
    assert events.start.tolist() == events.end.tolist() == [500, 501, 900]
    assert events.culprits.tolist()[:2] == [[3], [7]] and events.kind.tolist()[:2] == ["spike"] * 2


@pytest.mark.parametrize("form", ["even", "uneven", "sparse"])
def test_wide_data_is_watched_through_its_decomposition(form):
    table = sensors(7, 400, 300)
    table.data[200:230, 5] += 20 * table.noise
    data = table.data * (np.geomspace(1e-3, 1e3, 300) if form == "uneven" else 1)
    data = sparse.csr_array(data) if form == "sparse" else data
    result = lrcore.decompose(data, ordered=True)
    assert (result._scores is None) == (form != "uneven")
    for own in result, *([] if form == "sparse" else [result.project(data)]):
        events = own.events(data)
        assert named(events) == {(200, 229, 5)} and events.culprits[0] == [5]
        assert 200 <= own.anomaly_score.argmax() < 230


def test_a_grid_has_patches_and_a_video_has_passages():
    grid = weather()
    grid[250, 0, 29] += 5
    events = lrcore.decompose(grid).events(grid).sort_values("start")
    assert events.kind.tolist() == ["patch", "patch", "spike"]
    boxes = [[100, 119, 3, 7, 10, 15], [110, 114, 15, 17, 2, 4], [250, 250, 0, 0, 29, 29]]
    # Noise that passes the limit beside a patch becomes part of it.
    np.testing.assert_allclose(events.drop(columns=WORDS), boxes, atol=1)
    few = grid[[*range(20), 100, 101, *range(20, 26)]]
    assert lrcore.decompose(few, ordered=True).events(few).kind[0] == "patch"
    events = lrcore.decompose(clip(), "scene").events(clip()).sort_values("start")
    found = events.drop(columns=WORDS)
    np.testing.assert_allclose(found, [[20, 49, 6, 15, 20, 56], [40, 59, 32, 39, 51, 77]], atol=2)


def test_patches_are_the_connected_components_however_the_rows_are_cut():
    random = np.random.default_rng(0)
    for _ in range(20):
        shape = tuple(random.integers(1, 12, random.integers(3, 5)).tolist())
        mask, step = random.random(shape) < 0.25, int(random.integers(1, 6))
        rows, columns = np.nonzero(mask.reshape(shape[0], -1))
        cells = Cells.of(rows, columns, np.ones(len(rows)), np.ones(len(rows)))
        stops = range(step, shape[0] + step, step)
        bands = [(cells.part((rows >= end - step) & (rows < end)), end) for end in stops]
        found = [
            (start, *low, end + 1, *(high + 1))
            for events, _ in patches_of(bands, shape)
            for start, end, low, high in zip(*events[:2], *events[-2:], strict=True)
        ]
        boxes = ndimage.find_objects(ndimage.label(mask)[0])
        wanted = [(*(s.start for s in box), *(s.stop for s in box)) for box in boxes]
        assert sorted(found) == sorted(wanted)
