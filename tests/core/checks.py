"""What several test files ask of a result."""


def warned(result, words):
    return any(words in warning for warning in result.warnings)
