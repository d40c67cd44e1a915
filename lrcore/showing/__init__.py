"""A result as people see it: in words, as a figure, and in a notebook."""


def is_about_cleaning(note: str) -> bool:
    """Such notes are always shown: what cleaning changed, and which columns it left alone."""
    return note.startswith(("Cleaning ", "Carried through "))
