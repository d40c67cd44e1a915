import io

import av
import numpy as np
import pytest
from scipy import ndimage

import lrcore
from benchmarks.problems import f_measure, rmse
from lrcore.vision import split_video
from lrcore.vision.scenes import busy_street, moving_scene
from tests.lrcore.checks import noted, warned


@pytest.fixture(params=range(2))
def scene(request):
    frames, background, foreground = moving_scene(60, 72, 96, request.param)
    return frames.astype(np.float32), background, foreground


def assert_splits(frames, background, foreground, least=0.93, most=2.0):
    split = split_video(frames)
    assert f_measure(split.foreground, 255 * foreground) > least
    assert rmse(split.background, background) < most
    assert not split.warnings


@pytest.mark.parametrize("sudden", [False, True])
def test_a_change_of_light_is_background(scene, sudden):
    frames, background, foreground = scene
    time = np.linspace(0, 1, len(frames))[:, None, None]
    light = 1 - 0.45 * (time > 0.6 if sudden else time)
    assert_splits(frames * light, background * light, foreground)


def test_an_object_that_rests_for_two_fifths_of_the_time(scene):
    frames, background, foreground = scene
    frames[20:44, 10:28, 60:80], foreground[20:44, 10:28, 60:80] = 240, True
    assert_splits(frames, background, foreground)


def test_a_place_that_is_covered_for_seven_tenths_of_the_time(scene):
    frames, background, foreground = scene
    random = np.random.default_rng(0)
    for t in random.choice(60, 42, replace=False):
        passer = random.choice([25, 225]) + 40 * ndimage.uniform_filter(
            random.normal(size=(24, 24)), 3
        )
        frames[t, 8:32, 12:36], foreground[t, 8:32, 12:36] = passer, True
    assert_splits(frames, background, foreground)


def test_a_van_that_parks_under_a_flickering_lamp_beside_a_crowd():
    assert_splits(*busy_street(), most=4)


def test_the_rank_is_that_of_the_lights():
    frames, background, _ = busy_street(100)
    assert lrcore.decompose(frames).rank == 2
    steady = background[0] + np.random.default_rng(0).normal(0, 2, (40, *frames.shape[1:]))
    assert lrcore.decompose(steady, "scene").rank == 1


@pytest.mark.parametrize(("depth", "colour"), [(0.45, 1), (0.7, 1), (0.55, [0.9, 1, 0.7])])
def test_a_cast_shadow_is_no_object(depth, colour):
    """One of the objects is as dark as the shadows."""
    random = np.random.default_rng(int(100 * depth))
    ground = 150 + 90 * ndimage.gaussian_filter(random.normal(size=(72, 96)), 1.5)
    frames, objects = np.repeat(ground[None], 50, axis=0), np.zeros((50, 72, 96), bool)
    shadows = objects.copy()
    for t in range(50):
        for top, left, shade in (6, int(1.4 * t), 225), (40, 70 - int(1.4 * t), 150 * depth):
            body = np.s_[t, top : top + 22, left : left + 10]
            frames[body], objects[body] = shade + 8 * np.sin(np.arange(22))[:, None], True
            shadows[t, top + 10 : top + 22, left + 10 : left + 26] = True
    frames[shadows] *= depth
    frames = np.multiply.outer(frames, colour)
    found = split_video(frames + random.normal(0, 2, frames.shape)).foreground
    assert found[shadows].mean() < 0.1
    assert f_measure(found, 255 * objects) > 0.9


def waves(random, shape):
    swell = ndimage.gaussian_filter(random.normal(size=shape), (1.5, 1, random.uniform(2, 4)))
    return 120 + 9 * swell / swell.std() + random.normal(0, 2, shape)


@pytest.mark.parametrize(("contrast", "speed"), [(-70, 0.5), (70, 1.5), (-70, 3), (90, 8)])
def test_objects_three_pixels_across_over_waves(contrast, speed):
    random = np.random.default_rng(int(10 * speed))
    frames = waves(random, (40, *random.integers(60, 90, 2)))
    objects = np.zeros(frames.shape, bool)
    for top, start in random.integers(0, 57, (3, 2)):
        for t, left in enumerate((start + speed * np.arange(40)).astype(int) % 57):
            objects[t, top : top + 3, left : left + 3] = True
    frames[objects] = 120 + contrast + random.normal(0, 2, objects.sum())
    assert f_measure(split_video(frames).foreground, 255 * objects) > 0.85


def test_waves_alone_are_background():
    result = lrcore.decompose(waves(np.random.default_rng(0), (40, 60, 80)), "scene")
    assert result.outlier_share < 0.005 and result.rank == 1


def test_an_object_that_rests_for_most_of_the_time_and_then_leaves(scene):
    frames, background, foreground = scene
    for t in range(len(frames)):
        left = 30 + 2 * max(t - 38, 0)
        frames[t, 4:20, left : left + 12], foreground[t, 4:20, left : left + 12] = 30, True
    assert_splits(frames, background, foreground)


def test_a_flat_object_on_flat_ground():
    frames = np.random.default_rng(0).normal(150, 2, (40, 60, 100))
    objects = np.zeros(frames.shape, bool)
    for t in range(40):
        objects[t, 15:45, 2 * t : 2 * t + 20] = True
    assert f_measure(split_video(frames - 50 * objects).foreground, 255 * objects) > 0.97


def test_other_methods_keep_to_the_rank_of_the_background():
    """Left to themselves, they would take solid objects for further components."""
    frames = moving_scene(60, 32, 40)[0]
    frames[10:30, 4:14, 5:15] = 240
    assert lrcore.decompose(frames, "l1_filter").rank <= 2


def test_frames_that_went_through_a_lossy_codec(scene):
    frames, background, foreground = scene
    with av.open(stored := io.BytesIO(), "w", format="mp4") as file:
        stream = file.add_stream("mpeg4", 25, width=96, height=72, bit_rate=150_000)
        for frame in frames.astype(np.uint8):
            file.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="gray")))
        file.mux(stream.encode())
    stored.seek(0)
    with av.open(stored, "r") as file:
        decoded = np.stack([frame.to_ndarray(format="gray") for frame in file.decode(video=0)])
    assert_splits(decoded, background, foreground, least=0.88, most=5)


def test_an_object_that_differs_in_colour_alone(scene):
    background = np.repeat(scene[1][..., None], 3, axis=3)
    frames = background + np.random.default_rng(0).normal(0, 2, background.shape)
    foreground = np.zeros(scene[2].shape, bool)
    for t in range(len(frames)):
        foreground[t, 30:50, t : t + 16] = True
    frames[foreground] += [30, -10, -20]
    assert_splits(frames, background, foreground)


@pytest.mark.parametrize(("dtype", "unit"), [("u2", 250), ("f4", 1 / 255), ("f8", 1e9)])
def test_other_types_and_gaps(scene, dtype, unit):
    frames, background, foreground = scene
    observed = np.random.default_rng(0).random(frames.shape) > 0.1
    observed[7], observed[:, :4, :4] = False, False
    split = split_video((frames * unit).astype(dtype), mask=observed)
    assert f_measure(split.foreground, 255 * (foreground & observed)) > 0.93
    assert np.isfinite(split.background).all()
    assert rmse(split.background[8:, 4:] / unit, background[8:, 4:]) < 2


def test_frames_of_more_pixels_than_cells():
    assert_splits(*moving_scene(50, 201, 283))


def test_auto_takes_video_for_video_unless_told(scene):
    frames = scene[0][:24, :40, :40]
    result = lrcore.decompose(frames)
    assert result.method == "scene" and noted(result, "Used `scene`")
    sparse, mask = result.sparse(frames), result.foreground(frames)
    np.testing.assert_allclose(sparse, mask * (frames - result.low_rank()))
    assert result.outlier_share == pytest.approx(mask.mean())
    assert lrcore.decompose(frames, video=False, rank=2).method == "auto"
    assert lrcore.decompose(frames / 255, rank=2).method == "scene"
    assert lrcore.decompose(frames[[0] * 9], video=True).method == "scene"


def test_faces_and_grids_are_no_video(public):
    faces, grid = public("faces/yaleB01.npz")["frames"], public("matrices/bcsd_rain.npz")
    for data in faces[:, ::3, ::3], grid["M"].reshape(grid["shape"]):
        assert lrcore.decompose(data, rank=3).method == "auto"


@pytest.mark.parametrize("speed", [0.5, 2])
def test_a_pan_is_warned_of(speed):
    frames = moving_scene(60, 72, 240)[0]
    panned = np.stack([frame[:, int(speed * t) :][:, :96] for t, frame in enumerate(frames)])
    assert warned(split_video(panned), "pan")


def test_a_cut_is_warned_of():
    first, second = (moving_scene(30, 72, 96, seed)[0] for seed in range(2))
    assert warned(split_video(np.concatenate([first, second[:, ::-1]])), "frames 29 and 30")


@pytest.mark.parametrize("level", [0, 7])
@pytest.mark.parametrize("shape", [(3, 8, 8), (40, 9, 300, 2)])
def test_a_still_and_blank_video(shape, level):
    split = split_video(np.full(shape, level, np.uint8))
    np.testing.assert_allclose(split.background, level, atol=1e-3)
    assert not split.foreground.any()


def test_a_matrix_is_refused():
    with pytest.raises(ValueError, match="frames x height x width"):
        lrcore.decompose(np.ones((50, 40)), "scene")


def test_a_shaking_camera(public):
    frames, labels = public("video/traffic.npz").values()
    split = split_video(frames)
    assert f_measure(split.foreground, labels) >= 0.79 and not split.warnings
