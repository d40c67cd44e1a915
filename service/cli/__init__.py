"""The `lrcore` command."""

from service.cli.arguments import main

__all__ = ["main"]
