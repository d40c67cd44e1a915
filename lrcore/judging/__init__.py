"""Judges a fit: which residuals are outliers, the patterns in those, and the warnings."""
