"""Shadows and occlusions removed from images under changing light; then normals and albedo."""

import numpy as np
from loading import arguments, load, print_warnings
from matplotlib.figure import Figure

import lrcore
from lrcore.vision import photometric_stereo
from lrcore.vision.scenes import lit_sphere

parser = arguments(__doc__, "images x height x width", "faces.png")
parser.add_argument("--lights", metavar="FILE.npz", help="`azimuth` and `elevation`, in degrees")
options = parser.parse_args()
if options.file:
    images, lights = load(options.file, options.variable).astype(float), None
else:
    images, lights = lit_sphere()[:2]
if options.lights:
    angles = np.load(options.lights)
    across, up = np.radians([angles["azimuth"], angles["elevation"]])
    lights = np.stack([np.sin(across) * np.cos(up), np.sin(up), np.cos(across) * np.cos(up)], 1)

# Four of the brighter images get a patch across them.
top, (height, width) = np.quantile(images, 0.999), images.shape[1:]
shown = np.argsort(-images.mean(axis=(1, 2)))[np.arange(4) * len(images) // 6]
for k, number in enumerate(shown):
    y, x = (k + 2) * height // 8, (k % 2 + 1) * width // 4
    images[number, y : y + height // 5, x : x + width // 4] = top * (k % 2)

if lights is None:
    result = lrcore.decompose(images, rank=9)  # Nine harmonics span a matt object's images.
    restored, warnings, extras = result.low_rank(), result.warnings, {}
else:
    surface = photometric_stereo(images, lights)
    restored, warnings = surface.images, surface.warnings
    albedo = surface.albedo / np.quantile(surface.albedo, 0.99)
    extras = {"normals": (surface.normals + 1) / 2, "albedo": albedo}
print_warnings(warnings)

figure = Figure(figsize=(11, 5.2), layout="constrained")
grid = figure.subplots(2, 4 + bool(extras))
for row, name, stack in zip(grid, ("input", "restored"), (images, restored), strict=True):
    panels = [(f"{name} {number}", stack[number] / top) for number in shown]
    panels += [extras.popitem()] if extras else []
    for axes, (title, image) in zip(row, panels, strict=True):
        axes.imshow(image.clip(0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
figure.savefig(options.picture)
print("picture:", options.picture)
