"""Background and foreground of a video from a fixed camera, with no threshold to choose."""

import numpy as np
from loading import arguments, load, print_warnings
from matplotlib.figure import Figure

from lrcore.vision import split_video
from lrcore.vision.scenes import moving_scene

options = arguments(__doc__, "frames x height x width", "foreground.png").parse_args()
frames = load(options.file, options.variable) if options.file else moving_scene()[0]

split = split_video(frames)
print_warnings(split.warnings)
print(f"{split.foreground.mean():.1%} of the pixels are foreground")

shown = np.linspace(0, len(frames) - 1, 6).astype(int)[1:-1]
top = np.nanmax(frames[shown])
panels = {
    "input": frames[shown] / top,
    "background": (split.background[shown] / top).clip(0, 1),
    "foreground": split.foreground[shown],
}
figure = Figure(figsize=(10, 6), layout="constrained")
for row, (name, images) in zip(figure.subplots(3, 4), panels.items(), strict=True):
    for axes, number, image in zip(row, shown, images, strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set(title=f"{name}, frame {number}", xticks=[], yticks=[])
figure.savefig(options.picture)
print("picture:", options.picture)
