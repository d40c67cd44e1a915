import numpy as np
import pytest
from scipy import ndimage

import lrcore
from lrcore.engine.memory_backend import MemoryMatrix
from lrcore.scene.recognition import is_plainly_video
from lrcore.vision.scenes import moving_scene


def is_video(frames):
    flat = np.asarray(frames, float).reshape(len(frames), -1)
    return is_plainly_video(MemoryMatrix.of(flat), frames.shape)


def neurons(seed, count=200, noise=2.0):
    """Spots that light up and fade: 8-bit frames, and the activity in them."""
    random = np.random.default_rng(seed)
    height, width = random.integers(36, 60, 2)
    spots = np.zeros((10, height, width))
    spots[range(10), random.integers(height, size=10), random.integers(width, size=10)] = 1
    spots = ndimage.gaussian_filter(spots, random.uniform(2, 4), mode="constant", axes=(1, 2))
    spots /= spots.max(axis=(1, 2), keepdims=True)
    firing = 70.0 * (random.random((count, 10)) < random.uniform(0.01, 0.05))
    fading = np.tril(0.8 ** np.abs(np.subtract.outer(range(count), range(count))))
    activity = np.tensordot(fading @ firing, spots > 0.4 if seed % 2 else spots, 1)
    frames = 35 + activity + random.normal(0, noise, activity.shape)
    return frames.round().clip(0, 255).astype(np.uint8), activity


@pytest.mark.parametrize("seed", range(4))
def test_the_units_do_not_choose_the_model(seed):
    street, cells = moving_scene(50, 40 + 9 * seed, 70, seed)[0], neurons(seed, noise=0.5 + seed)[0]
    for unit, origin in (1, 0), (1 / 255, 0), (257, 0), (2 / 255, -1):
        assert is_video(street * float(unit) + origin)
        assert not is_video(cells * float(unit) + origin)


def test_an_8_bit_microscope_movie_keeps_its_activity():
    frames, activity = neurons(0)
    activity -= activity.mean(axis=0)
    assert np.vdot(lrcore.decompose(frames).low_rank(), activity) > 0.9 * np.vdot(
        activity, activity
    )


@pytest.mark.parametrize("smoothness", [1, 3, 6])
def test_weather_is_no_video(smoothness):
    random = np.random.default_rng(smoothness)
    field = ndimage.gaussian_filter(random.normal(size=(80, 48, 60)), (2, smoothness, smoothness))
    field /= field.std()
    temperature = 280 + np.linspace(0, 20, 60) + 3 * field
    for t in range(20, 50):
        temperature[t, 20:28, t - 15 : t - 7] += 9
    assert not is_video(temperature)
    assert not is_video(np.maximum(field - 1, 0) ** 2)  # Showers.


@pytest.mark.parametrize("share", [0, 0.02, 0.1, 0.3])
def test_scattered_outliers_on_a_still_picture_are_no_objects(share):
    random = np.random.default_rng(0)
    frames = moving_scene(40, 48, 64)[1]
    frames += random.normal(0, 1, frames.shape) + 90 * (random.random(frames.shape) < share)
    assert not is_video(frames)


def test_gaps_and_blanks():
    frames = moving_scene(50, 48, 64)[0].astype(float)
    frames[:2], frames[:, :9, :20] = np.nan, np.nan
    assert is_video(frames)
    assert not any(is_video(np.full((9, 40, 40), level)) for level in (0, 7, np.nan))
