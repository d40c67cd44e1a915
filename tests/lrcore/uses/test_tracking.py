import warnings

import numpy as np
import pytest
from scipy import ndimage

import lrcore
from benchmarks import problems
from benchmarks.problems import overlaps
from lrcore.engine.memory_backend import MemoryMatrix
from lrcore.engine.run import Run, new_record
from lrcore.engine.sources import ArraySource, View
from lrcore.uses import tracking
from workers.checkpoints import first_format, records

SEEDS = range(3)


def texture(random, *shape):
    smooth = ndimage.gaussian_filter(random.normal(size=shape), 2)
    return 128 + 40 * smooth / smooth.std()


def filmed(seed, corners, shape=(110, 180)):
    """An object of a random shape, made of the same stuff as its background, and its boxes."""
    random = np.random.default_rng(seed)
    (height, width), pad = random.integers(18, 32, 2), 200
    ground, skin = texture(random, *shape), texture(random, height, width)
    frames = []
    for x, y in corners:
        canvas = np.pad(ground, pad)
        canvas[pad + y : pad + y + height, pad + x : pad + x + width] = skin
        frames.append(canvas[pad:-pad, pad:-pad] + random.normal(0, 4, shape))
    return np.array(frames), np.array([[x, y, width, height] for x, y in corners], float)


def walk(length, step=2):
    return [(15 + step * n, 30 + n // 3) for n in range(length)]


def tracked(frames, box, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        boxes, confidence = lrcore.track(frames, box, return_confidence=True, **options)
    assert ((confidence >= 0) & (confidence <= 1)).all()
    assert len(said) == (confidence < 0.5).any()
    return boxes, confidence, "".join(str(one.message) for one in said)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_object_is_found_again_after_a_full_occlusion(seed):
    frames, truth = filmed(seed, walk(42, step=3))
    frames[:, :, 60:115] = texture(np.random.default_rng(100 + seed), 110, 55)
    left, right = truth[:, 0], truth[:, 0] + truth[:, 2]
    hidden, clear = (left >= 60) & (right <= 115), (right <= 60) | (left >= 115)
    boxes, confidence, said = tracked(frames, truth[0])
    assert confidence[hidden].max() < 0.5 < confidence[clear].min()
    assert overlaps(boxes, truth)[clear].min() > 0.7
    assert overlaps(boxes, truth)[hidden].min() > 0.3
    assert f"first in frame {np.argmax(confidence < 0.5)}" in said and "not found" not in said


@pytest.mark.parametrize("seed", SEEDS)
def test_a_jump_across_the_frame_is_followed_at_once(seed):
    corners = walk(10) + [(390 - 2 * n, 230) for n in range(6)]
    frames, truth = filmed(seed, corners, (280, 440))
    boxes, _, said = tracked(frames, truth[0])
    assert overlaps(boxes, truth).min() > 0.8 and not said


@pytest.mark.parametrize("seed", SEEDS)
def test_an_object_that_leaves_is_lost_until_it_returns(seed):
    leaving = [(120 + 4 * n, 30) for n in range(26)]
    frames, truth = filmed(seed, leaving + [(-32 + 6 * n, 70) for n in range(12)])
    gone = (truth[:, 0] >= 180) | (truth[:, 0] + truth[:, 2] <= 0)
    boxes, confidence, _ = tracked(frames, truth[0])
    assert confidence[gone].max() < 0.5 < confidence[-4:].min()
    assert overlaps(boxes, truth)[-4:].min() > 0.7
    boxes, _, said = tracked(frames[:26], truth[0])
    assert "-25). It was not found again." in said
    assert (boxes[15:, 0] > 140).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_background_is_not_learned_in_place_of_an_object_that_fades(seed):
    frames, truth = filmed(seed, walk(60, step=1))
    ground = filmed(seed, [(-100, 0)] * 60)[0]
    fading = np.linspace(1.2, -0.3, 60).clip(0, 1)[:, None, None]
    _, confidence, _ = tracked(ground + fading * (frames - ground), truth[0])
    assert confidence[-10:].max() < 0.5 < confidence[:20].min()


@pytest.mark.parametrize("seed", SEEDS)
def test_colour_tells_an_object_from_its_twin(seed):
    """They are equally bright, and after a cut the twin is where the object was."""
    left, right = [(50, 40)] * 8, [(95, 45)] * 8
    ground = filmed(seed, [(-100, 0)] * 16)[0]
    (own, truth), (twin, others) = filmed(seed, left + right), filmed(seed, right + left)
    frames = (own + twin - ground)[..., None].repeat(3, axis=3)
    for boxes, tint in ((truth, [50, -50, 0]), (others, [-50, 50, 0])):
        for frame, (x, y, width, height) in zip(frames, boxes.astype(int), strict=True):
            frame[y : y + height, x : x + width] += tint
    assert overlaps(tracked(frames, truth[0])[0], truth).min() > 0.8
    assert overlaps(tracked(frames.mean(axis=3), truth[0])[0], truth)[-1] == 0


@pytest.mark.parametrize("seed", SEEDS)
def test_a_moving_twin_is_not_taken_for_a_hidden_object(seed):
    corners = walk(8) + [(-100, 0)] * 5 + walk(18)[13:]
    ground, (own, truth) = filmed(seed, [(-100, 0)] * 18)[0], filmed(seed, corners)
    twin, _ = filmed(seed, [(150 - n, 80 - n) for n in range(18)])
    boxes, confidence, _ = tracked(own + twin - ground, truth[0])
    assert confidence[8:13].max() < 0.5 and overlaps(boxes, truth)[14:].min() > 0.8


def test_a_zoom_with_a_turn():
    ground, frames = texture(np.random.default_rng(0), 120, 120), []
    for n in range(30):
        cos, sin = np.array([np.cos(0.02 * n), np.sin(0.02 * n)]) / 1.015**n
        turn = np.array([[cos, -sin], [sin, cos]])
        frames.append(ndimage.affine_transform(ground, turn, 59.5 - turn @ [59.5, 59.5], order=1))
    sides = 30 * 1.015 ** np.arange(30)[:, None].repeat(2, axis=1)
    truth = np.hstack([60 - sides / 2, sides])
    assert overlaps(tracked(np.array(frames), truth[0])[0], truth).min() > 0.85


def with_gaps(frames):
    return np.where(np.random.default_rng(0).random(frames.shape) < 0.3, np.nan, frames)


def with_a_hot_pixel(frames):
    frames[:, -1, -1] = 1e20
    return frames


@pytest.mark.parametrize(
    "spoil",
    [
        with_gaps,
        with_a_hot_pixel,
        lambda frames: 1e-9 * frames + 5,
        lambda frames: frames * np.resize([1, 0.3], (len(frames), 1, 1)),
        *(lambda frames, n=n: frames[..., None] * np.arange(1, n + 1) for n in (1, 2, 4, 7)),
    ],
)
def test_footage_of_any_kind(spoil):
    frames, truth = filmed(0, walk(8))
    boxes, _, said = tracked(spoil(frames), truth[0])
    assert overlaps(boxes, truth).min() > 0.8 and not said


@pytest.mark.parametrize("blank", [0, np.nan])
def test_blank_frames_are_bridged(blank):
    frames, truth = filmed(0, walk(12))
    frames[[4, 5, 8]] = blank
    boxes, _, said = tracked(frames, truth[0])
    assert overlaps(boxes, truth).min() > 0.8 and "(frames 4-5, 8)" in said


@pytest.mark.parametrize(
    "box", [(0, 0, 180, 110), (-90, -50, 360, 220), (9, 9, 3, 3), (5, 50, 170, 2)]
)
def test_a_still_box_of_any_size_stays(box):
    frames = filmed(0, walk(1))[0].repeat(4, axis=0)
    assert overlaps(tracked(frames, box)[0], np.array([box])).min() > 0.8
    np.testing.assert_array_equal(lrcore.track(frames[:1], box), [box])


def test_a_flat_box_and_a_single_line_are_refused():
    frames, _ = filmed(0, walk(2))
    frames[:, 20:60, 20:60] = 7
    with pytest.raises(lrcore.InputError, match="flat patch"):
        lrcore.track(frames, (30, 30, 20, 20))
    with pytest.raises(lrcore.InputError, match="at least 2 x 2"):
        lrcore.track(frames[:, :1], (30, 0, 20, 2))


class Saved:
    """Keeps a run's records as a checkpoint does, and resumes from the one that it was given."""

    def __init__(self, record=None):
        self.record, self.offered = record, []

    def restore(self):
        return self.record

    def offer(self, record):
        arrays = {}
        self.offered.append(records.decode(records.encode(record, arrays), arrays))


def test_a_track_resumes_from_a_checkpoint_of_any_release():
    frames, truth = filmed(0, walk(32))

    def finished(saved):
        matrix = MemoryMatrix(View(ArraySource(frames.reshape(32, -1))))
        params = tracking.TrackParams()
        return tracking.track(matrix, frames.shape, truth[0], params, Run(keeper=saved))

    whole = finished(saved := Saved())
    resumed = finished(Saved(saved.offered[1]))
    np.testing.assert_array_equal(resumed.boxes, whole.boxes)
    np.testing.assert_array_equal(resumed.confidence, whole.confidence)

    arrays = {"boxes": truth[:25], "scores": np.zeros(25)}
    fields = dict.fromkeys(["pose", "velocity", "appearance"]) | {n: {"array": n} for n in arrays}
    digest = records._hashed(" ".join(["Tracked", *fields]))
    for state in (
        first_format.decode(
            {"record": "lrcore.tracking:Tracked", "fields": {"dict": fields}}, arrays
        ),
        records.decode({digest: list(fields.values())}, arrays),
    ):
        found = finished(Saved(new_record({}) | {"loop": (state, [0.0])}))
        np.testing.assert_array_equal(found.boxes[:25], truth[:25])
        assert overlaps(found.boxes, truth).min() > 0.8 and found.confidence[25:].min() > 0.5


@pytest.mark.parametrize("seed", range(2))
def test_tracking_a_pedestrian(public, seed):
    frames, truth = public("video/crossing.npz").values()
    boxes = lrcore.track(frames, truth[0], seed=seed)
    np.testing.assert_allclose(boxes[0], truth[0])
    assert problems.centre_error(boxes, truth) <= 5


def test_tracking_survives_a_short_occlusion_and_reports_it():
    random = np.random.default_rng(0)
    frames, patch = (
        random.uniform(0, 60, (40, 80, 140)),
        np.kron(random.uniform(0, 255, (5, 5)), np.ones((4, 4))),
    )
    truth = np.array([[10 + 2 * n, 20 + n // 2, 20, 20] for n in range(40)])
    for frame, (x, y, _, _) in zip(frames, truth, strict=True):
        frame[y : y + 20, x : x + 20] = patch
    frames[25] = random.uniform(0, 60, (80, 140))
    with pytest.warns(UserWarning, match="first in frame 25"):
        boxes = lrcore.track(frames, truth[0], motion=4)
    assert problems.centre_error(boxes[-8:], truth[-8:]) < 1
    with pytest.raises(ValueError, match="does not fit"):
        lrcore.track(frames, (500, 0, 20, 20))
