"""The `stjax` command."""

from stjax.cli.app import main

__all__ = ["main"]
