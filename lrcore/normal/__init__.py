"""The second stage: one model of normal data, across columns and along time.

docs/methods.md states it. `learning.learn` makes a `Normal` from a sample of the first stage's
answer, and `mending.mend` applies it to a tile.
"""
