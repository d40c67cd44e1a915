"""Pickled results of release 2f25674 look for their threshold here."""

from lrcore.judging.threshold import Threshold as Threshold
