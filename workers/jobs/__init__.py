"""A job's life, from its request to its published result."""
