"""How strange each sample is, and the events that follow from it.

docs/methods.md states it. `learning.learn_watch` makes a `Watch` from a sample of a table, and that
scores any rows. `runs` joins raised rows, `diagnosis` names their culprits, and `patches` does both
for grids and video.
"""
