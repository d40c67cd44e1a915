"""Pickled results of the first release look for their threshold here."""

from lrcore.model.outliers import Threshold as Threshold
