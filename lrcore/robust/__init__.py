"""The robust fit behind `auto`, the seed of `l1_filter`, and every method's start and diagnosis."""
