"""What is built on a decomposition: projection, clustering and tracking."""
