"""The model of a video from a fixed camera: a low-rank background behind solid objects.

Stacks of frames are frames x height x width x channels here.
"""
