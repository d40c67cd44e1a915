"""Gives the input file back as it was, but for the cells that cleaning has changed."""
