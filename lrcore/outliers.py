"""Pickled results of the first release look for their threshold here."""

from lrcore.judging.threshold import Threshold as Threshold
