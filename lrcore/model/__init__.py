"""The one statistical model, from which every method takes its start, rank and outlier rule."""
