"""The HTTP server: its routes, and what guards them."""
