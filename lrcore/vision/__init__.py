"""Uses of the decomposition in computer vision."""

from lrcore.vision.foreground import split_video
from lrcore.vision.photometry import photometric_stereo
from lrcore.vision.structure import structure_from_motion

__all__ = ["photometric_stereo", "split_video", "structure_from_motion"]
