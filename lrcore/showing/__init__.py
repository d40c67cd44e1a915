"""A result as people see it: in words, as a figure, and in a notebook."""
