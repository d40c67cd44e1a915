"""The web page, and the same view of a result as one file."""
