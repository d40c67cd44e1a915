"""How the model is fitted: the start, growing the rank, settling, and second starts."""
