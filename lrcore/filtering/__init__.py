"""l1 filtering (Liu, Lin, Su and Gao): recover a seed, fit every line against it, and check."""
