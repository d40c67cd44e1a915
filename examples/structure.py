"""The shape of an object from tracks with gaps and outliers; or, with --rank, the tracks alone."""

import numpy as np
from loading import arguments, load, print_warnings
from matplotlib.figure import Figure

import lrcore
from lrcore.vision import structure_from_motion
from lrcore.vision.scenes import spoiled_tracks, turning_object

parser = arguments(__doc__, "(all x rows, then all y rows) x points", "structure.png")
parser.add_argument("--rank", type=int, help="for an object that bends: 3 for each basis shape")
parser.add_argument("--spoil", type=float, metavar="SHARE", help="hide this share; add outliers")
options = parser.parse_args()
tracks = load(options.file, options.variable) if options.file else turning_object()[0]
hidden = options.spoil if options.file or options.spoil is not None else 0.3
seen = tracks if hidden is None else spoiled_tracks(tracks, hidden)

figure = Figure(figsize=(8 if options.rank else 12, 4.2), layout="constrained")
if options.rank:
    result = lrcore.decompose(seen, rank=options.rank)
    restored, warnings = result.low_rank(), result.warnings
else:
    structure = structure_from_motion(seen)
    restored, warnings = structure.tracks(), structure.warnings
    space = figure.add_subplot(1, 3, 3, projection="3d", title="shape")
    space.scatter(*structure.points.T, s=4, c=structure.points[:, 0])
    space.set(aspect="equal", xticklabels=[], yticklabels=[], zticklabels=[])
print_warnings(warnings)
print(f"mean distance from the unspoiled tracks: {np.nanmean(np.abs(restored - tracks)):.3g}")

frame = len(tracks) // 6
rows = [frame, frame + len(tracks) // 2]
for number, (name, points) in enumerate({"as seen": seen, "restored": restored}.items(), 1):
    axes = figure.add_subplot(1, 2 if options.rank else 3, number, aspect="equal")
    axes.scatter(*points[rows], s=6)
    axes.set_title(f"frame {frame}, {name}")
figure.savefig(options.picture)
print("picture:", options.picture)
