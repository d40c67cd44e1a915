"""Takes a checked request through any method, to the final form of the answer."""
