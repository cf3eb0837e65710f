"""The `stjax` command."""
