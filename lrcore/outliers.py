"""Pickled results of the first release look for their threshold here."""

from lrcore.judging.outlier_rule import Threshold as Threshold
