"""Generated scenes whose truth is known, for the demo, the examples and the tests."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from lrcore.engine.blocks import Array


def moving_scene(
    count: int = 200, height: int = 120, width: int = 160, seed: int = 0
) -> tuple[Array, Array, Array]:
    """A street under changing light, with discs passing: frames, background and foreground."""
    random = np.random.default_rng(seed)
    y, x = np.mgrid[:height, :width].astype(np.float32) / height
    street = np.where(y < 0.62, 185 - 50 * y, 95)
    for left in np.arange(0.04, width / height, 0.22):
        house = (abs(x - left - 0.08) < 0.09) & (y > random.uniform(0.12, 0.4)) & (y < 0.62)
        windows = (np.sin(105 * (x - left)) > 0.3) & (np.sin(70 * y) > 0.2)
        street = np.where(house, random.uniform(75, 135) + 35 * windows, street)
    street = np.where((abs(y - 0.8) < 0.01) & (np.sin(30 * x) > 0), 170, street)
    street = ndimage.gaussian_filter(street + 8 * random.normal(size=y.shape), 0.6)
    lamp = 35 * np.exp(-((x - 0.9) ** 2 + (y - 0.6) ** 2) / 0.06)
    time = np.linspace(0, 1, count)
    lights = np.stack([1 + 0.12 * np.sin(7 * time), 0.5 + 0.5 * np.sin(23 * time)], axis=1)
    background = np.tensordot(lights.astype("f4"), np.stack([street, lamp]).astype("f4"), axes=1)

    discs = random.uniform((0.25, 0.05, 1.5, 0), (0.9, 0.1, 4, 1), (5, 4))
    frames, foreground = np.empty(background.shape, np.uint8), np.zeros(background.shape, bool)
    for n, now in enumerate(time):
        frame = background[n] + 2 * random.standard_normal(y.shape, np.float32)
        for k, (level, radius, speed, phase) in enumerate(discs):
            centre = (phase + (-1) ** k * speed * now) % 1 * (width / height + 0.2) - 0.1
            disc = (x - centre) ** 2 + (y - level - 0.06 * np.sin(19 * now + k)) ** 2 < radius**2
            frame[disc] = (250 if k % 2 else 10) + random.normal(0, 2, disc.sum())
            foreground[n] |= disc
        frames[n] = frame.round().clip(0, 255)
    return frames, background, foreground


def busy_street(count: int = 200) -> tuple[Array, Array, Array]:
    """`moving_scene` with a crowd, a van that parks for two fifths of the time, and a cloud."""
    frames, background, foreground = moving_scene(count)
    random, picture = np.random.default_rng(1), frames.astype(np.float32)
    y, x = np.ogrid[: frames.shape[1], : frames.shape[2]]
    time = np.linspace(0, 1, count)
    # Each is a path across, a level, half a width and a height, and a shade.
    passers = [(np.interp(time, [0, 0.15, 0.55, 0.7], [-25, 120, 120, 190]), 78, 20, 10, 195.0)]
    for speed, phase, level in random.uniform((1, 0, 88), (3, 1, 108), (14, 3)):
        path = (phase + random.choice([-1, 1]) * speed * time) % 1 * 180 - 10
        passers.append((path, level, 5, 12, random.choice([35.0, 55, 150, 215])))
    for path, level, across, down, shade in passers:
        for n, centre in enumerate(path):
            inside = ((x - centre) / across) ** 4 + ((y - level) / down) ** 4 < 1
            pattern = (12 * np.sin((x - centre) / 2) * np.sin(y / 3))[inside]
            picture[n][inside] = shade + pattern + random.normal(0, 2, len(pattern))
            foreground[n][inside] = True
    cloud = np.where(time > 0.6, 0.7, 1).astype(np.float32)[:, None, None]
    return (picture * cloud).round().astype(np.uint8), background * cloud, foreground


def turning_object(frames: int = 200, points: int = 600, seed: int = 0) -> tuple[Array, Array]:
    """A knotted tube before an orthographic camera: tracks (all x rows, then all y), and shape."""
    random = np.random.default_rng(seed)
    t = random.uniform(0, 2 * np.pi, points)
    shape = np.stack([np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), np.sin(3 * t)])
    shape = 30 * (shape + 0.12 * random.normal(size=shape.shape))
    turn = np.linspace(0, 2 * np.pi, frames)
    rotations = Rotation.from_euler("yx", np.stack([turn, 0.5 * np.sin(2 * turn)], axis=1))
    seen = rotations.as_matrix()[:, :2] @ shape + random.uniform(-50, 50, (frames, 2, 1))
    return np.vstack([seen[:, 0], seen[:, 1]]), shape.T


def spoiled_tracks(tracks: Array, missing: float, seed: int = 0) -> Array:
    """In each frame, a tenth of the points are replaced by U[-1000, 1000] and some are unseen."""
    random, points = np.random.default_rng(seed), (len(tracks) // 2, tracks.shape[1])
    bad, unseen = (np.tile(random.random(points) < share, (2, 1)) for share in (0.1, missing))
    return np.where(unseen, np.nan, np.where(bad, random.uniform(-1000, 1000, bad.shape), tracks))


def lit_sphere(count: int = 48, side: int = 96, seed: int = 0) -> tuple[Array, Array, Array, Array]:
    """A patterned ball with shadows and highlights: images, lights, normals and albedo."""
    random = np.random.default_rng(seed)
    y, x = np.mgrid[1.05 : -1.05 : side * 1j, -1.05 : 1.05 : side * 1j]
    inside = x**2 + y**2 < 1
    normals = np.stack([x, y, np.sqrt(np.maximum(1 - x**2 - y**2, 0))], axis=2) * inside[..., None]
    albedo = inside * (0.6 + 0.25 * np.sign(np.sin(6 * x) * np.sin(6 * y)))
    lights = np.append(random.uniform(-1, 1, (count, 2)), np.ones((count, 1)), axis=1)
    lights /= np.linalg.norm(lights, axis=1, keepdims=True)
    halfway = lights + np.array([0, 0, 1])
    halfway /= np.linalg.norm(halfway, axis=1, keepdims=True)
    images = albedo[..., None] * (normals @ lights.T).clip(0) + (normals @ halfway.T).clip(0) ** 200
    return np.moveaxis(images, 2, 0), lights, normals, albedo
