"""Pickled results of the first release look for their threshold here."""

from lrcore.model.outlier_rule import Threshold as Threshold
