"""A job's stages in plain words. Their own names are what checkpoints know them by."""

_WORDS = {
    "Waiting its turn": ("queued",),
    "Planning": ("plan",),
    "Reading the file": ("convert",),
    "Looking at the data": ("axes", "look", "survey", "units", "rank"),
    "Fitting a sample": ("seed of", "sample"),
    "Extending the fit to every row and column": ("strips", "rows"),
    "Learning the background": ("background", "detail"),
    "Finding what moves": ("scene",),
    "Splitting the new samples": ("project", "follow"),
    "Following the object": ("track",),
    "Grouping the rows": ("clean", "cluster"),
    "Checking every entry": ("check", "assess", "inspect"),
    "Learning what is normal": ("normal",),
    "Writing the result": ("write", "publish"),
    "Done": ("done",),
    "Failed": ("failed",),
    "Cancelled": ("cancelled",),
}


def in_words(stage: str) -> str:
    if stage.startswith("waiting"):
        return stage[0].upper() + stage[1:]
    return next((words for words, starts in _WORDS.items() if stage.startswith(starts)), "Fitting")
