"""What several test files ask of a result."""

from lrcore.methods import METHODS


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def noted(result, words):
    return any(words in note for note in result.notes)


# `scene` takes only video.
MATRIX_METHODS = [name for name in METHODS if name != "scene"]
