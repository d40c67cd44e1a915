"""What several test files ask of a result."""

import lrcore
from lrcore.methods import METHODS


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def noted(result, words):
    return any(words in note for note in result.notes)


def decomposed(data, wide):
    """The result, its low-rank part and the outliers' places, the last two as `data` lies."""
    given = data.T if wide else data
    result = lrcore.decompose(given)
    parts = result.low_rank(), result.sparse(given) != 0
    return result, *(part.T if wide else part for part in parts)


# `scene` takes only video.
MATRIX_METHODS = [name for name in METHODS if name != "scene"]
