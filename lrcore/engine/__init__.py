"""Matrices in blocks, runs, and the dense algebra that every method is written against."""
