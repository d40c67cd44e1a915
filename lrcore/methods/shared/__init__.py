"""What several methods use, and nothing else does."""
